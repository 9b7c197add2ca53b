"""The load of the fleet benchmark. All that is sent is serialised beforehand, so that sending it costs little."""

import itertools
import math
import multiprocessing
import threading
import time
from collections import deque
from collections.abc import Iterator, Sequence
from concurrent.futures import Future, ProcessPoolExecutor, ThreadPoolExecutor
from typing import NamedTuple

import grpc
import numpy as np
from google.protobuf.field_mask_pb2 import FieldMask

from feedertwin.api import model, telemetry
from feedertwin.api.client import Client
from feedertwin.api.v1 import monitor_service_pb2 as monitor
from feedertwin.api.v1 import topology_service_pb2 as topology
from feedertwin.api.v1.telemetry_pb2 import PointMap
from feedertwin.simulation.generator import synthetic_feeder
from feedertwin.simulation.metering import meter_plan
from feedertwin.simulation.telemetry import Simulator

_SCANS = 6
_SPOILT_ONE_IN = 50
_UNACKNOWLEDGED = 64


class Prepared(NamedTuple):
    id: str
    points: int
    bad_point: str
    create: bytes
    point_map: bytes
    scans: list[bytes]


class Sent(NamedTuple):
    time: float
    feeder_id: str
    scan_number: int
    accepted: int


class Heard(NamedTuple):
    time: float
    feeder_id: str
    scan_number: int
    status: int


def prepare(count: int, nodes: int) -> list[Prepared]:
    """Distinct feeders. Each load moves by about 3 % from scan to scan, and one feeder in 50 has a spoilt meter."""
    with ProcessPoolExecutor(mp_context=multiprocessing.get_context("spawn")) as pool:
        return list(pool.map(_prepare, range(count), itertools.repeat(nodes), chunksize=10))


def _prepare(seed: int, nodes: int) -> Prepared:
    name, feeder = f"f{seed:05}", synthetic_feeder(nodes, seed=seed)
    meters = meter_plan(feeder, seed=seed)
    simulator = Simulator(feeder, meters, seed=seed, memory=0.98)
    scans = [simulator.draw().scan for _ in range(_SCANS)]
    bad_point = ""
    if seed % _SPOILT_ONE_IN == 1:
        place = np.flatnonzero([meter.kind == "v" for meter in meters])[-1]
        bad_point = meters[place].id
        for scan in scans:
            scan.values[place] *= 1.1
    create = topology.CreateFeederRequest(feeder=topology.Feeder(id=name))
    model.fill(create.feeder.model, feeder)
    points = monitor.UpdatePointMapRequest(point_map=PointMap(feeder_id=name, points=map(telemetry.to_point, meters)))
    batches = [telemetry.to_batch(name, scan).SerializeToString() for scan in scans]
    # Played forwards and then backwards, the scans never jump.
    batches += batches[-2:0:-1]
    return Prepared(name, len(meters), bad_point, create.SerializeToString(), points.SerializeToString(), batches)


def publish(
    channel: grpc.Channel, fleet: Sequence[Prepared], period_s: float, duration_s: float, *, together: bool = False
) -> Future[list[Sent]]:
    """Stream a scan of each feeder in each period, in the background. They are spread over it, unless `together`."""
    room, times = threading.Semaphore(_UNACKNOWLEDGED), deque[float]()

    def requests() -> Iterator[bytes]:
        start = time.monotonic()
        for turn in itertools.count():
            for place, feeder in enumerate(fleet):
                due = start + period_s * (turn + (0 if together else place / len(fleet)))
                if max(due, time.monotonic()) >= start + duration_s:
                    return
                time.sleep(max(due - time.monotonic(), 0.0))
                # A scan that has to wait for room is late already, so its clock starts first.
                times.append(time.monotonic())
                room.acquire()
                yield feeder.scans[(turn + 1) % len(feeder.scans)]

    def send() -> list[Sent]:
        method, sent = "/feedertwin.api.v1.MonitorService/StreamMeasurements", []
        for response in channel.stream_stream(method, None, monitor.PublishResponse.FromString)(requests()):
            room.release()
            if response.rejected_count:
                raise RuntimeError(f"the platform refused readings: {response}")
            sent.append(Sent(times.popleft(), response.feeder_id, response.scan_number, response.accepted_count))
        return sent

    pool = ThreadPoolExecutor(1)
    future = pool.submit(send)
    pool.shutdown(wait=False)
    return future


class Watcher:
    """Notes when each snapshot arrives."""

    def __init__(self, client: Client, feeder_ids: Sequence[str] = (), *, fields: Sequence[str] = ()) -> None:
        request = monitor.WatchSnapshotsRequest(feeder_ids=feeder_ids, read_mask=FieldMask(paths=fields))
        self.heard: list[Heard] = []
        self._call, self._pool = client.monitor.WatchSnapshots(request), ThreadPoolExecutor(1)

    def __enter__(self) -> "Watcher":
        self._listening = self._pool.submit(self._listen)
        time.sleep(0.5)  # for the snapshots that were there already
        return self

    def __exit__(self, *_: object) -> None:
        self._call.cancel()
        self._pool.shutdown()
        self._listening.result()

    def arrival(self, batch: Sent) -> float:
        """When the first snapshot that includes the batch came."""
        own = (h.time for h in self.heard if h.feeder_id == batch.feeder_id and h.scan_number >= batch.scan_number)
        return next(own, math.inf)

    def _listen(self) -> None:
        try:
            for snapshot in self._call:
                summary = snapshot.summary
                self.heard.append(Heard(time.monotonic(), summary.feeder_id, summary.scan_number, summary.status))
        except grpc.RpcError as error:
            if error.code() != grpc.StatusCode.CANCELLED:
                raise
