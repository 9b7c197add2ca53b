"""Keeps the feeders' models and the positions of their switches and taps."""

import re
import zlib
from functools import lru_cache
from typing import ClassVar

import grpc
from google.protobuf.empty_pb2 import Empty
from google.protobuf.field_mask_pb2 import FieldMask

from feedertwin.api.model import to_message
from feedertwin.api.v1 import topology_service_pb2 as api
from feedertwin.api.v1.model_pb2 import Model
from feedertwin.api.v1.monitor_service_pb2 import TRANSITION_CLEARED, Event
from feedertwin.api.v1.results_pb2 import Summary
from feedertwin.api.v1.topology_service_pb2_grpc import TopologyServiceServicer, add_TopologyServiceServicer_to_server
from feedertwin.errors import InputError
from feedertwin.network.network import Network
from feedertwin_services.runtime import checks
from feedertwin_services.runtime.auth import Role
from feedertwin_services.runtime.failures import CallError, blaming, check_limit, invalid
from feedertwin_services.runtime.requests import mask_paths, now, page
from feedertwin_services.runtime.server import Service
from feedertwin_services.runtime.store.configs import Change, Config, next_revision, pack
from feedertwin_services.runtime.summaries import waiting_summary

_ID = re.compile(r"[A-Za-z0-9][A-Za-z0-9._-]{0,62}")
_EDITABLE = ("display_name", "model", "options")
_MOST_ADDED = 1000
_OPTION_SPANS = {
    "load_sigma": (1e-6, 10.0),
    "common_sigma": (0.0, 10.0),
    "false_alarm_rate": (1e-12, 0.5),
    "stale_after_seconds": (1e-3, 1e9),
}


class Topology(Service, TopologyServiceServicer):
    NAME, FULL_NAME = "topology", "feedertwin.api.v1.TopologyService"
    ROLES: ClassVar = {
        **dict.fromkeys(("GetFeeder", "ListFeeders", "ListModelVersions", "RunWhatIf"), Role.READ),
        "ChangeSettings": Role.TELEMETRY,
    }

    def add_to(self, server: grpc.Server) -> None:
        add_TopologyServiceServicer_to_server(self, server)

    def CreateFeeder(self, request: api.CreateFeederRequest, context: grpc.ServicerContext) -> api.Feeder:
        given = request.feeder
        if not _ID.fullmatch(given.id):
            rule = "1 to 63 letters, digits, dots, dashes or underscores, the first a letter or a digit"
            raise invalid("feeder.id", f"it must be {rule}; other text can go in display_name")
        feeder = api.Feeder(id=given.id, display_name=given.display_name, options=given.options, create_time=now())
        _check_fields(feeder)
        revision = next_revision()
        change = self._new_model(feeder, given.model, self._compile(given), Config(given.id, {}), revision)
        change.fields["feeder"] = _stamp(feeder, revision)
        self._store.configs.create(feeder.id, revision, change, waiting_summary(feeder, self._settings))
        return feeder

    def GetFeeder(self, request: api.GetFeederRequest, context: grpc.ServicerContext) -> api.Feeder:
        paths = mask_paths(request.read_mask, api.Feeder.DESCRIPTOR, "read_mask")
        wants_model = not paths or any(path.partition(".")[0] == "model" for path in paths)
        earlier = f"model:{request.model_version}"
        config = self._store.configs.read(request.feeder_id, "feeder", "versions", *["model", earlier] * wants_model)
        feeder, field = config.feeder, "model"
        if request.model_version not in (0, feeder.model_version):
            kept = {v.model_version: v for v in config.message("versions", api.ListModelVersionsResponse).versions}
            if request.model_version not in kept:
                problem = f"version {request.model_version} is not kept; {min(kept)} to {max(kept)} are"
                raise CallError(grpc.StatusCode.NOT_FOUND, f"model_version: {problem}")
            feeder.model_version, feeder.node_count = request.model_version, kept[request.model_version].node_count
            field = earlier
        if wants_model:
            feeder.model.CopyFrom(config.message(field, Model, packed=True))
        if not paths:
            return feeder
        chosen = api.Feeder()
        FieldMask(paths=paths).MergeMessage(feeder, chosen)
        return chosen

    def ListFeeders(self, request: api.ListFeedersRequest, context: grpc.ServicerContext) -> api.ListFeedersResponse:
        ids = self._store.configs.ids()
        part, token = page(ids, request.page_size, request.page_token, 100, 1000)
        feeders = self._store.configs.feeders(ids[part])
        return api.ListFeedersResponse(feeders=feeders, next_page_token=token, total_size=len(ids))

    def UpdateFeeder(self, request: api.UpdateFeederRequest, context: grpc.ServicerContext) -> api.Feeder:
        given, paths = request.feeder, _update_paths(request)
        if not given.etag:
            raise invalid("feeder.etag", "send the etag that you read, or * to overwrite whatever is there")
        network = self._compile(given) if "model" in paths else None

        def decide(config: Config, revision: int) -> Change:
            feeder, change = config.feeder, Change()
            _check_etag(feeder, given.etag, "feeder.etag")
            _copy(given, feeder, [path for path in paths if path != "model"])
            _check_fields(feeder)
            if network is not None:
                _check_still_fits(network, config)
                change = self._new_model(feeder, given.model, network, config, revision)
            change.fields["feeder"] = _stamp(feeder, revision)
            return change

        names = "feeder", "versions", "model", "points", "demand"
        return self._store.configs.update(given.id, names, decide).feeder

    def DeleteFeeder(self, request: api.DeleteFeederRequest, context: grpc.ServicerContext) -> Empty:
        def decide(feeder: api.Feeder, summary: Summary) -> list[Event]:
            _check_etag(feeder, request.etag, "etag")
            return [
                Event(feeder_id=feeder.id, transition=TRANSITION_CLEARED, alarm=alarm, create_time=now())
                for alarm in summary.alarms
            ]

        self._store.configs.delete(request.feeder_id, decide)
        return Empty()

    def ListModelVersions(
        self, request: api.ListModelVersionsRequest, context: grpc.ServicerContext
    ) -> api.ListModelVersionsResponse:
        config = self._store.configs.read(request.feeder_id, "versions")
        return config.message("versions", api.ListModelVersionsResponse)

    def ChangeSettings(self, request: api.ChangeSettingsRequest, context: grpc.ServicerContext) -> api.Feeder:
        if not request.settings:
            raise invalid("settings", "there is nothing to change")

        def decide(config: Config, revision: int) -> Change:
            feeder = config.feeder
            _check_etag(feeder, request.etag, "etag")
            changed = checks.check_settings(_stored_network(config.fields["model"]), request.settings, "settings")
            for element, setting in changed.items():
                setting.element = element
                setting.update_time.CopyFrom(now())
            kept = [setting for setting in config.feeder.settings if setting.element not in changed]
            del feeder.settings[:]
            feeder.settings.extend([*kept, *(setting for setting in changed.values() if setting.HasField("position"))])
            return Change({"feeder": _stamp(feeder, revision)})

        return self._store.configs.update(request.feeder_id, ("feeder", "model"), decide).feeder

    def RunWhatIf(self, request: api.RunWhatIfRequest, context: grpc.ServicerContext) -> api.RunWhatIfResponse:
        self._store.configs.read(request.feeder_id)
        for field in ("generators", "loads"):
            check_limit(field, len(getattr(request, field)), _MOST_ADDED, "new units")
            checks.check_size(Model(**{field: getattr(request, field)}), field, self._settings.max_model_elements)
        return self._study("what_if", request, api.RunWhatIfResponse, context)

    def _compile(self, given: api.Feeder) -> Network:
        if not given.HasField("model"):
            raise invalid("feeder.model", "it is required")
        checks.check_size(given.model, "feeder.model", self._settings.max_model_elements)
        network = checks.compile_model(given.model, "feeder.model")
        # Readers get every default written out.
        given.model.CopyFrom(to_message(network.feeder))
        return network

    def _new_model(self, feeder: api.Feeder, model: Model, network: Network, old: Config, revision: int) -> Change:
        """Make `model` the feeder's next version."""
        fields: dict[str, bytes | int] = {"model": pack(model), "model_revision": revision}
        fields["ranges"] = checks.tap_ranges(network, old.points.points)
        if feeder.model_version:
            fields[f"model:{feeder.model_version}"] = old.fields["model"]
        feeder.model_version, feeder.node_count = feeder.model_version + 1, len(network.nodes)
        newest = api.ModelVersion(model_version=feeder.model_version, create_time=now(), node_count=feeder.node_count)
        versions = [newest, *old.message("versions", api.ListModelVersionsResponse).versions]
        kept = self._settings.kept_models
        fields |= {f"model:{version.model_version}": b"" for version in versions[kept:]}
        fields["versions"] = api.ListModelVersionsResponse(versions=versions[:kept]).SerializeToString()
        return Change(fields, feeder.node_count)


@lru_cache(maxsize=4)
def _stored_network(packed: bytes) -> Network:
    """A sequence of switching steps comes to the same model again and again."""
    return checks.compile_model(Model.FromString(zlib.decompress(packed)), "model")


def _stamp(feeder: api.Feeder, revision: int) -> bytes:
    feeder.revision, feeder.etag = revision, str(revision)
    feeder.update_time.CopyFrom(now())
    return feeder.SerializeToString()


def _check_etag(feeder: api.Feeder, etag: str, field: str) -> None:
    if etag not in ("", "*", feeder.etag):
        raise CallError(grpc.StatusCode.ABORTED, f"{field}: {feeder.id} has changed since; read it again and retry")


def _check_fields(feeder: api.Feeder) -> None:
    feeder.display_name = feeder.display_name or feeder.id
    if len(feeder.display_name) > checks.MAX_NAME:
        raise invalid("feeder.display_name", f"it has over {checks.MAX_NAME} characters")
    for field, value in feeder.options.ListFields():
        low, high = _OPTION_SPANS.get(field.name, (value, value))
        if not low <= value <= high:
            raise invalid(f"feeder.options.{field.name}", f"it must be from {low:g} to {high:g}, not {value:g}")
    if feeder.options.limits not in api.Limits.values():
        raise invalid("feeder.options.limits", f"{feeder.options.limits} is not one of its values")


def _update_paths(request: api.UpdateFeederRequest) -> list[str]:
    if "*" in request.update_mask.paths:
        return list(_EDITABLE)
    paths = mask_paths(request.update_mask, api.Feeder.DESCRIPTOR, "update_mask")
    for path in paths:
        if path not in _EDITABLE and not path.startswith("options."):
            raise invalid("update_mask", f"{path} cannot be updated; {', '.join(_EDITABLE)} and options' fields can")
    return paths or [field.name for field, _ in request.feeder.ListFields() if field.name in _EDITABLE]


def _copy(source: api.Feeder, target: api.Feeder, paths: list[str]) -> None:
    """A masked field that the source lacks goes back to its default."""
    for path in paths:
        outer, _, name = path.rpartition(".")
        old, new = (target.options, source.options) if outer else (target, source)
        old.ClearField(name)  # type: ignore[arg-type]
        old.MergeFrom(type(new)(**{field.name: value for field, value in new.ListFields() if field.name == name}))  # type: ignore[arg-type]


def _check_still_fits(network: Network, config: Config) -> None:
    try:
        checks.check_settings(network, config.feeder.settings, "settings")
        with blaming("demand"):
            if "demand" in config.fields and network.feeder.time_zone is None:
                raise InputError("its curves need a time zone")
            demand = checks.demand_of(config, network.feeder)
        checks.check_points(Network(demand.feeder) if demand else network, config.points.points, "points")
    except CallError as error:
        problem = f"it does not fit the feeder's {error}; change that first"
        raise CallError(grpc.StatusCode.FAILED_PRECONDITION, f"feeder.model: {problem}") from None


SERVICE = Topology
