"""The typed client of a running platform."""

import copy
from collections.abc import Callable, Generator, Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from datetime import date
from types import TracebackType
from typing import TYPE_CHECKING, Any, NamedTuple, TypeVar

import grpc
from google.protobuf.field_mask_pb2 import FieldMask

from feedertwin.api import model, tables, telemetry
from feedertwin.api.v1 import demand_service_pb2_grpc as demand_grpc
from feedertwin.api.v1 import load_estimator_service_pb2_grpc as load_estimator_grpc
from feedertwin.api.v1 import monitor_service_pb2 as monitor
from feedertwin.api.v1 import monitor_service_pb2_grpc as monitor_grpc
from feedertwin.api.v1 import observability_service_pb2_grpc as observability_grpc
from feedertwin.api.v1 import topology_service_pb2 as topology
from feedertwin.api.v1 import topology_service_pb2_grpc as topology_grpc
from feedertwin.api.v1.demand_service_pb2 import DemandReport
from feedertwin.api.v1.results_pb2 import Snapshot, Summary
from feedertwin.api.v1.telemetry_pb2 import Point, PointMap
from feedertwin.errors import FeedertwinError, InputError
from feedertwin.estimation.telemetry import Meter, Scan
from feedertwin.network.feeder import Feeder

if TYPE_CHECKING:
    from feedertwin.demand.curves import Curves
    from feedertwin.demand.customers import Customers

_T = TypeVar("_T")
_PORTS = {"topology": 50051, "demand": 50052, "load_estimator": 50053, "monitor": 50054, "observability": 50055}
_OPTIONS = (
    ("grpc.max_receive_message_length", -1),
    ("grpc.initial_reconnect_backoff_ms", 100),
    ("grpc.max_reconnect_backoff_ms", 1000),
    ("grpc.keepalive_time_ms", 20_000),
    ("grpc.http2.max_pings_without_data", 0),
    ("grpc.use_local_subchannel_pool", 1),
    # A proxy that the environment names for the web is no way to a control room's own services.
    ("grpc.enable_http_proxy", 0),
    ("grpc.service_config_disable_resolution", 1),
)
_CALLERS_FAULTS = {"INVALID_ARGUMENT", "NOT_FOUND", "ALREADY_EXISTS", "FAILED_PRECONDITION", "OUT_OF_RANGE"}


class ServiceError(FeedertwinError):
    """A call failed with the gRPC status `code`. If the request was at fault, this is an `InputError` too."""

    def __init__(self, code: grpc.StatusCode, message: str) -> None:
        super().__init__(message)
        self.code = code


class _RefusalError(ServiceError, InputError):
    pass


@contextmanager
def service_errors() -> Iterator[None]:
    """Turn the `grpc.RpcError` of a stub into a `ServiceError`."""
    try:
        yield
    except grpc.RpcError as error:
        code, details = error.code(), error.details() or ""
        if code.name in _CALLERS_FAULTS:
            raise _RefusalError(code, details) from None
        if details.startswith("failed to connect"):
            details = f"cannot reach the platform; is `feedertwin serve` running? ({details.partition(': ')[2]})"
        raise ServiceError(code, f"{code.name}: {details}") from None


class _Details(NamedTuple):
    method: str
    timeout: float | None
    metadata: Any
    credentials: Any
    wait_for_ready: Any
    compression: Any


class _Defaults(
    grpc.UnaryUnaryClientInterceptor,
    grpc.UnaryStreamClientInterceptor,
    grpc.StreamUnaryClientInterceptor,
    grpc.StreamStreamClientInterceptor,
):
    """Gives every call the token, and a deadline unless its responses are a stream."""

    def __init__(self, token: str | None, timeout_s: float) -> None:
        if token and not (token.isascii() and token.isprintable()):
            raise InputError("a token has only printable ASCII characters")
        self._metadata, self._timeout_s = [("authorization", f"Bearer {token}")] if token else [], timeout_s

    def _details(self, given: Any, timeout_s: float | None) -> _Details:
        metadata, timeout_s = [*(given.metadata or ()), *self._metadata], given.timeout or timeout_s
        return _Details(given.method, timeout_s, metadata, given.credentials, given.wait_for_ready, given.compression)

    def intercept_unary_unary(self, continuation: Any, details: Any, request: Any) -> Any:
        return continuation(self._details(details, self._timeout_s), request)

    def intercept_stream_unary(self, continuation: Any, details: Any, request: Any) -> Any:
        return continuation(self._details(details, self._timeout_s), request)

    def intercept_unary_stream(self, continuation: Any, details: Any, request: Any) -> Any:
        return continuation(self._details(details, None), request)

    def intercept_stream_stream(self, continuation: Any, details: Any, request: Any) -> Any:
        return continuation(self._details(details, None), request)


class Client:
    """Calls the five services. It may be shared between threads, and connects again by itself.

    The methods take the library's types and raise `ServiceError`. The whole API is on the stubs `topology`, `demand`,
    `load_estimator`, `monitor` and `observability`, which carry the token and the deadline too. `addresses` has
    HOST:PORT for the services, by those names, that are not on `host` at their usual ports.
    """

    columns = staticmethod(tables.columns)

    def __init__(
        self,
        host: str = "127.0.0.1",
        *,
        addresses: Mapping[str, str] | None = None,
        token: str | None = None,
        credentials: grpc.ChannelCredentials | None = None,
        timeout_s: float = 130.0,
    ) -> None:
        if unknown := set(addresses or ()) - _PORTS.keys():
            raise InputError(f"there is no service {unknown.pop()}; use {', '.join(_PORTS)}")
        host = f"[{host}]" if ":" in host else host
        targets = {**{name: f"{host}:{port}" for name, port in _PORTS.items()}, **(addresses or {})}
        self._timeout_s = timeout_s
        self._channels = {
            name: grpc.secure_channel(target, credentials, _OPTIONS)
            if credentials
            else grpc.insecure_channel(target, _OPTIONS)
            for name, target in targets.items()
        }
        self._make_stubs(token)

    def _make_stubs(self, token: str | None) -> None:
        defaults: Any = _Defaults(token, self._timeout_s)
        channels = {name: grpc.intercept_channel(channel, defaults) for name, channel in self._channels.items()}
        self.topology = topology_grpc.TopologyServiceStub(channels["topology"])
        self.demand = demand_grpc.DemandServiceStub(channels["demand"])
        self.load_estimator = load_estimator_grpc.LoadEstimatorServiceStub(channels["load_estimator"])
        self.monitor = monitor_grpc.MonitorServiceStub(channels["monitor"])
        self.observability = observability_grpc.ObservabilityServiceStub(channels["observability"])

    def with_token(self, token: str | None) -> "Client":
        """A client that calls as someone else over the same connections. Closing either closes both."""
        other = copy.copy(self)
        other._make_stubs(token)
        return other

    def close(self) -> None:
        for channel in self._channels.values():
            channel.close()

    def __enter__(self) -> "Client":
        return self

    def __exit__(self, kind: type[BaseException] | None, error: BaseException | None, _: TracebackType | None) -> None:
        self.close()

    @service_errors()
    def create_feeder(
        self, feeder_id: str, feeder: Feeder, *, display_name: str = "", options: topology.FeederOptions | None = None
    ) -> topology.Feeder:
        request = topology.CreateFeederRequest(feeder=topology.Feeder(id=feeder_id, display_name=display_name))
        model.fill(request.feeder.model, feeder)
        if options is not None:
            request.feeder.options.CopyFrom(options)
        return self.topology.CreateFeeder(request)

    @service_errors()
    def get_model(self, feeder_id: str, *, version: int = 0) -> Feeder:
        request = topology.GetFeederRequest(feeder_id=feeder_id, model_version=version)
        return model.from_message(self.topology.GetFeeder(request).model)

    @service_errors()
    def update_model(self, feeder_id: str, feeder: Feeder, *, etag: str) -> topology.Feeder:
        changed = topology.Feeder(id=feeder_id, model=model.to_message(feeder), etag=etag)
        return self.topology.UpdateFeeder(topology.UpdateFeederRequest(feeder=changed))

    @service_errors()
    def delete_feeder(self, feeder_id: str) -> None:
        self.topology.DeleteFeeder(topology.DeleteFeederRequest(feeder_id=feeder_id))

    @service_errors()
    def change_settings(self, feeder_id: str, settings: Mapping[str, float | None]) -> topology.Feeder:
        """Taps in steps from neutral, and statuses as 1 or 0, by element. None goes back to the model's own."""
        request = topology.ChangeSettingsRequest(feeder_id=feeder_id, settings=telemetry.to_settings(settings))
        return self.topology.ChangeSettings(request)

    @service_errors()
    def set_points(self, feeder_id: str, points: Iterable[Meter | Point]) -> PointMap:
        messages = [telemetry.to_point(point) if isinstance(point, Meter) else point for point in points]
        request = monitor.UpdatePointMapRequest(point_map=PointMap(feeder_id=feeder_id, points=messages))
        return self.monitor.UpdatePointMap(request)

    @service_errors()
    def upload_demand(
        self,
        feeder_id: str,
        customers: "Customers | None" = None,
        curves: "Curves | None" = None,
        *,
        holidays: Iterable[date] = (),
    ) -> DemandReport:
        """With neither customers nor curves, the feeder follows its model's daily shapes."""
        from feedertwin.api.demand import to_upload

        return self.demand.UploadDemand(iter(to_upload(feeder_id, customers, curves, holidays)))

    @service_errors()
    def publish(self, feeder_id: str, scan: Scan) -> monitor.PublishResponse:
        """Look at the response's rejections: one wrong reading does not fail its scan."""
        return self.monitor.Publish(telemetry.to_batch(feeder_id, scan))

    @service_errors()
    def estimate(self, feeder_id: str, *, fields: Sequence[str] = ()) -> Snapshot:
        """A new snapshot, from all that has been published. `fields` are those of Snapshot; by default all."""
        return self.monitor.Estimate(monitor.EstimateRequest(feeder_id=feeder_id, read_mask=FieldMask(paths=fields)))

    @service_errors()
    def snapshot(self, feeder_id: str, *, fields: Sequence[str] = ()) -> Snapshot:
        request = monitor.GetSnapshotRequest(feeder_id=feeder_id, read_mask=FieldMask(paths=fields))
        return self.monitor.GetSnapshot(request)

    @service_errors()
    def fleet(self) -> list[Summary]:
        """Every feeder's latest summary."""
        pages = [self.monitor.GetFleetSummary(monitor.GetFleetSummaryRequest(page_size=10_000))]
        while token := pages[-1].next_page_token:
            pages.append(
                self.monitor.GetFleetSummary(monitor.GetFleetSummaryRequest(page_size=10_000, page_token=token))
            )
        return [summary for page in pages for summary in page.summaries]

    def watch_snapshots(
        self, feeder_ids: Sequence[str] = (), *, fields: Sequence[str] = ()
    ) -> Generator[Snapshot, None, None]:
        """The latest snapshots, and then each new one. Closing the generator ends the call."""
        request = monitor.WatchSnapshotsRequest(feeder_ids=feeder_ids, read_mask=FieldMask(paths=fields))
        return _follow(lambda: self.monitor.WatchSnapshots(request))

    def watch_events(
        self, feeder_ids: Sequence[str] = (), *, after: int | None = None
    ) -> Generator[monitor.Event, None, None]:
        """Alarms as they are raised and cleared. To resume after an error, pass the last event's `sequence`."""
        request = monitor.WatchEventsRequest(feeder_ids=feeder_ids, after_sequence=after)
        return _follow(lambda: self.monitor.WatchEvents(request))


def _follow(start: Callable[[], Iterator[_T]]) -> Generator[_T, None, None]:
    call: Any = start()
    try:
        with service_errors():
            yield from call
    finally:
        call.cancel()
