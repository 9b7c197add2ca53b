"""Takes telemetry in, and gives each feeder's estimated state and what is wrong with it."""

import time
from collections.abc import Iterator, Sequence
from typing import ClassVar

import grpc
from google.protobuf.empty_pb2 import Empty
from google.protobuf.field_mask_pb2 import FieldMask

from feedertwin.api.telemetry import to_meter
from feedertwin.api.v1 import monitor_service_pb2 as api
from feedertwin.api.v1.monitor_service_pb2_grpc import MonitorServiceServicer, add_MonitorServiceServicer_to_server
from feedertwin.api.v1.results_pb2 import STATUS_CONVERGED, STATUS_WAITING, Snapshot
from feedertwin.api.v1.telemetry_pb2 import Point, PointMap
from feedertwin_services.monitor.fleet import UNSOLVED, FleetMetrics
from feedertwin_services.monitor.hub import Hub, Inbox, order
from feedertwin_services.monitor.ingest import Ingest
from feedertwin_services.runtime import checks, metrics
from feedertwin_services.runtime.auth import Role
from feedertwin_services.runtime.failures import CallError, check_limit, invalid
from feedertwin_services.runtime.requests import mask_paths, page
from feedertwin_services.runtime.server import POLL_S, Context, Service
from feedertwin_services.runtime.store.configs import Change, Config
from feedertwin_services.runtime.store.connection import StoreError
from feedertwin_services.runtime.store.readings import RECORD
from feedertwin_services.runtime.store.results import PARTS
from feedertwin_services.runtime.summaries import set_age

_READS = ("GetPointMap", "Estimate", "GetSnapshot", "WatchSnapshots", "WatchEvents", "GetFleetSummary", "GetTrend")


class _View:
    """What a read mask asks for."""

    def __init__(self, mask: FieldMask) -> None:
        paths = mask_paths(mask, Snapshot.DESCRIPTOR, "read_mask")
        named = {path.partition(".")[0] for path in paths}
        self.parts = [part for part in PARTS if part in named or not paths]
        is_fine = any("." in path and not path.startswith("summary.") for path in paths)
        self._mask = FieldMask(paths=[*paths, "summary", "layout_id"]) if is_fine else None

    def apply(self, snapshot: Snapshot) -> Snapshot:
        set_age(snapshot.summary)
        if self._mask is None:
            return snapshot
        chosen = Snapshot()
        self._mask.MergeMessage(snapshot, chosen)
        return chosen


class Monitor(Service, MonitorServiceServicer):
    NAME, FULL_NAME, NEEDS_WORKERS = "monitor", "feedertwin.api.v1.MonitorService", True
    ROLES: ClassVar = {
        **dict.fromkeys(_READS, Role.READ),
        "Publish": Role.TELEMETRY,
        "StreamMeasurements": Role.TELEMETRY,
    }

    def __init__(self, context: Context) -> None:
        super().__init__(context)
        self._meters = metrics.Ingest(context.registry)
        self._ingest = Ingest(context.store, context.settings, self._meters)
        fleet = FleetMetrics(context.store, context.registry, context.settings.metrics_feeder_limit)
        self._hub = Hub(context.store, fleet.observe, context.stopping)

    def add_to(self, server: grpc.Server) -> None:
        add_MonitorServiceServicer_to_server(self, server)

    def UpdatePointMap(self, request: api.UpdatePointMapRequest, context: grpc.ServicerContext) -> PointMap:
        given = request.point_map
        check_limit("point_map.points", len(given.points), self._settings.max_points, "points")

        def decide(config: Config, revision: int) -> Change:
            old = config.points
            if given.etag not in ("", "*", old.etag):
                raise CallError(grpc.StatusCode.ABORTED, "point_map.etag: the map has changed; read it again and retry")
            network = checks.metered_network(config)
            checks.check_points(network, given.points, "point_map.points")
            places = {_meaning(point): place for place, point in enumerate(old.points)}
            fields: dict[str, bytes | int] = {
                "points": PointMap(points=given.points).SerializeToString(),
                "points_revision": revision,
                "ranges": checks.tap_ranges(network, given.points),
            }
            return Change(fields, moves=[places.get(_meaning(p), -1) for p in given.points], record_bytes=RECORD.size)

        names = "model", "demand", "points", "points_revision"
        return self._store.configs.update(given.feeder_id, names, decide).points

    def GetPointMap(self, request: api.GetPointMapRequest, context: grpc.ServicerContext) -> PointMap:
        return self._store.configs.read(request.feeder_id, "points", "points_revision").points

    def Publish(self, request: api.PublishRequest, context: grpc.ServicerContext) -> api.PublishResponse:
        return self._ingest.publish(request)

    def StreamMeasurements(
        self, request_iterator: Iterator[api.PublishRequest], context: grpc.ServicerContext
    ) -> Iterator[api.PublishResponse]:
        for batch in request_iterator:
            self._check_open(context)
            try:
                response = self._ingest.publish(batch)
            except CallError as error:
                response = api.PublishResponse(feeder_id=batch.feeder_id, rejected_count=len(batch.readings))
                response.rejections.add(reason=str(error))
                self._meters.rejected.inc(len(batch.readings))
            yield response

    def ClearReadings(self, request: api.ClearReadingsRequest, context: grpc.ServicerContext) -> Empty:
        self._store.configs.update(request.feeder_id, (), lambda *_: Change(moves=(), record_bytes=RECORD.size))
        return Empty()

    def Estimate(self, request: api.EstimateRequest, context: grpc.ServicerContext) -> Snapshot:
        view = _View(request.read_mask)
        snapshot = self._anew(request.feeder_id, view, request.omit_labels, context)
        if snapshot.summary.status == STATUS_WAITING:
            raise CallError(grpc.StatusCode.FAILED_PRECONDITION, "feeder_id: it has no readings; publish some first")
        return view.apply(snapshot)

    def GetSnapshot(self, request: api.GetSnapshotRequest, context: grpc.ServicerContext) -> Snapshot:
        view = _View(request.read_mask)
        snapshot, whole = self._store.results.snapshot(
            request.feeder_id, view.parts, None if request.omit_labels else ""
        )
        if not whole and view.parts:
            snapshot = self._anew(request.feeder_id, view, request.omit_labels, context)
        return view.apply(snapshot)

    def _anew(self, feeder_id: str, view: _View, omit_labels: bool, context: grpc.ServicerContext) -> Snapshot:
        end = time.monotonic() + self._settings.study_timeout_s
        with self._hub.inbox([feeder_id]) as inbox:
            marks = self._store.readings.request_estimate(feeder_id)
            while time.monotonic() < end:
                self._check_workers()
                self._check_open(context)
                inbox.take(POLL_S)
                snapshot, whole = self._store.results.snapshot(feeder_id, view.parts, None if omit_labels else "")
                made = snapshot.summary
                has_all = made.scan_number >= marks.scan and made.revision >= marks.revision
                if whole and has_all and made.sequence > marks.sequence:
                    return snapshot
        raise CallError(grpc.StatusCode.DEADLINE_EXCEEDED, "the feeder's worker has not answered")

    def WatchSnapshots(self, request: api.WatchSnapshotsRequest, context: grpc.ServicerContext) -> Iterator[Snapshot]:
        view = _View(request.read_mask)
        sent: dict[str, tuple[tuple[int, int], str]] = {}
        with self._hub.inbox(request.feeder_ids, self._meters.skipped.inc) as inbox:
            self._check_ids(request.feeder_ids)
            for summary in self._store.results.fleet()[0]:
                inbox.put(summary)
            context.send_initial_metadata(())
            while True:
                self._check_open(context)
                if snapshot := self._next(inbox, view, sent, request.labels_once):
                    sent[snapshot.summary.feeder_id] = order(snapshot.summary), snapshot.layout_id
                    yield view.apply(snapshot)

    def _next(
        self, inbox: Inbox, view: _View, sent: dict[str, tuple[tuple[int, int], str]], labels_once: bool
    ) -> Snapshot | None:
        """The stream outlives a failure of the store; the hub then tells the news again."""
        summary = inbox.take(POLL_S)
        if summary is None:
            return None
        last, layout = sent.get(summary.feeder_id, ((0, 0), ""))
        if order(summary) <= last:
            return None
        if not view.parts:
            return Snapshot(summary=summary)
        try:
            snapshot, whole = self._store.results.snapshot(summary.feeder_id, view.parts, layout * labels_once)
        except CallError:
            return None  # it was deleted meanwhile
        except StoreError:
            self._context.stopping.wait(POLL_S)
            inbox.put(summary)
            return None
        return snapshot if whole and order(snapshot.summary) > last else None

    def WatchEvents(self, request: api.WatchEventsRequest, context: grpc.ServicerContext) -> Iterator[api.Event]:
        if request.after_sequence < 0:
            raise invalid("after_sequence", "it must not be negative")
        ids, events = frozenset(request.feeder_ids), self._store.events
        if not request.HasField("after_sequence"):
            # A client that resumes may still be owed the last events of a feeder that is gone.
            self._check_ids(request.feeder_ids)
        last = request.after_sequence if request.HasField("after_sequence") else events.last()
        context.send_initial_metadata(())
        while True:
            self._check_open(context)
            try:
                for event in events.after(last, POLL_S):
                    last = event.sequence
                    if not ids or event.feeder_id in ids:
                        yield event
            except StoreError:
                self._context.stopping.wait(POLL_S)

    def _check_ids(self, feeder_ids: Sequence[str]) -> None:
        if feeder_ids and (unknown := set(feeder_ids) - set(self._store.configs.ids())):
            raise CallError(grpc.StatusCode.NOT_FOUND, f"feeder_ids: there is no feeder {min(unknown)!r}")

    def GetFleetSummary(self, request: api.GetFleetSummaryRequest, context: grpc.ServicerContext) -> api.FleetSummary:
        summaries, last_event = self._store.results.fleet()
        fleet = [set_age(summary) for summary in summaries]
        part, token = page([s.feeder_id for s in fleet], request.page_size, request.page_token, 1000, 10_000)
        return api.FleetSummary(
            summaries=fleet[part],
            next_page_token=token,
            total_size=len(fleet),
            converged_count=sum(summary.status == STATUS_CONVERGED for summary in fleet),
            waiting_count=sum(summary.status == STATUS_WAITING for summary in fleet),
            unsolved_count=sum(summary.status in UNSOLVED for summary in fleet),
            stale_count=sum(summary.stale for summary in fleet),
            alarm_count=sum(len(summary.alarms) for summary in fleet),
            last_event_sequence=last_event,
            worker_count=len(self._store.roster.alive()),
        )

    def GetTrend(self, request: api.GetTrendRequest, context: grpc.ServicerContext) -> api.Trend:
        return api.Trend(summaries=map(set_age, self._store.results.trend(request.feeder_id)))


def _meaning(point: Point) -> tuple[object, ...]:
    """A stored reading stays good for as long as these do."""
    return to_meter(point), point.declared, point.scale or 1.0, point.sigma


SERVICE = Monitor
