"""Checks readings against their point map, and merges them into the store."""

import json
import math
import time
from typing import NamedTuple

from feedertwin.api.v1 import telemetry_pb2 as telemetry
from feedertwin.api.v1.monitor_service_pb2 import PublishRequest, PublishResponse
from feedertwin_services.runtime import metrics
from feedertwin_services.runtime.failures import check_limit, invalid
from feedertwin_services.runtime.requests import is_sound, seconds
from feedertwin_services.runtime.settings import Settings
from feedertwin_services.runtime.store import Store
from feedertwin_services.runtime.store.configs import Config
from feedertwin_services.runtime.store.readings import RECORD

_LISTED_REJECTIONS = 20
_LARGEST = 1e15  # no quantity on a feeder comes near it, and squares of it stay finite
_DOUBT = {telemetry.QUALITY_UNSPECIFIED: 1.0, telemetry.QUALITY_GOOD: 1.0, telemetry.QUALITY_SUSPECT: 3.0}


class _Rule(NamedTuple):
    """How to read a point. Most points share theirs with many others."""

    scale: float
    sigma: float
    low: float
    high: float
    is_status: bool
    holds: bool


class _Points:
    def __init__(self, config: Config) -> None:
        self.revision, self.simulated = config.revision, config.feeder.options.simulated
        ranges, points = json.loads(config.fields.get("ranges", b"{}")), config.points.points
        self.place = {point.id.lower(): place for place, point in enumerate(points)}
        self.rules: list[_Rule] = []
        shared: dict[_Rule, _Rule] = {}
        for point in points:
            is_status = point.kind == telemetry.METER_KIND_STATUS
            low, high = (0.0, 1.0) if is_status else ranges.get(point.id, (-_LARGEST, _LARGEST))
            sigma = 0.0 if point.declared else point.sigma or math.nan
            holds = point.declared or is_status or point.kind == telemetry.METER_KIND_TAP
            rule = _Rule(point.scale or 1.0, sigma, low, high, is_status, holds)
            self.rules.append(shared.setdefault(rule, rule))


class _RefusedError(Exception):
    pass


class Ingest:
    def __init__(self, store: Store, settings: Settings, meters: metrics.Ingest) -> None:
        self._store, self._settings, self._meters = store, settings, meters
        self._points: dict[str, _Points] = {}

    def publish(self, batch: PublishRequest) -> PublishResponse:
        """The store merges only against the revision that the checks saw, so a cached point map is never trusted."""
        check_limit("readings", len(batch.readings), self._settings.max_points, "readings in one batch")
        if batch.HasField("measure_time") and not is_sound(batch.measure_time):
            raise invalid("measure_time", "it must be from 1970-01-02 to 2099")
        while True:
            points = self._points.get(batch.feeder_id) or self._load(batch.feeder_id)
            response = PublishResponse(feeder_id=batch.feeder_id)
            merged = self._store.readings.merge(
                batch.feeder_id, points.revision, self._records(batch, points, response)
            )
            if merged is not None:
                break
            self._points.pop(batch.feeder_id, None)
        response.accepted_count, response.scan_number = merged
        response.late_count = len(batch.readings) - response.accepted_count - response.rejected_count
        self._meters.accepted.inc(response.accepted_count)
        self._meters.late.inc(response.late_count)
        self._meters.rejected.inc(response.rejected_count)
        return response

    def _load(self, feeder_id: str) -> _Points:
        points = _Points(self._store.configs.read(feeder_id, "feeder", "points", "ranges"))
        if len(self._points) >= self._settings.max_feeders:
            self._points.clear()  # some are of feeders that were deleted
        self._points[feeder_id] = points
        return points

    def _records(self, batch: PublishRequest, points: _Points, response: PublishResponse) -> dict[int, bytes]:
        """Each point's newest reading in the batch, by place. What is wrong goes into the response."""
        received = time.time()
        common = seconds(batch.measure_time) if batch.HasField("measure_time") else received
        # A reading from the future would shut out every true one until then.
        latest = math.inf if points.simulated else received + self._settings.clock_skew_s
        records: dict[int, bytes] = {}
        for index, reading in enumerate(batch.readings):
            try:
                place = points.place.get(reading.point_id.lower())
                if place is None:
                    raise _RefusedError("point_id: it is not in the feeder's point map")
                moment = common
                if reading.HasField("measure_time"):
                    if not is_sound(reading.measure_time):
                        raise _RefusedError("measure_time: it must be from 1970-01-02 to 2099")
                    moment = seconds(reading.measure_time)
                if moment > latest:
                    raise _RefusedError(f"measure_time: it is {moment - received:,.0f} s ahead of the platform's clock")
                record = RECORD.pack(moment, *_read(reading, points.rules[place]), received)
                if place not in records or moment > RECORD.unpack(records[place])[0]:
                    records[place] = record
            except _RefusedError as error:
                response.rejected_count += 1
                if response.rejected_count <= _LISTED_REJECTIONS:
                    response.rejections.add(index=index, point_id=reading.point_id[:200], reason=str(error))
        return records


def _read(reading: telemetry.Reading, rule: _Rule) -> tuple[float, float, float]:
    """The value, its sigma and the factor on that sigma."""
    scale, sigma, low, high, is_status, holds = rule
    doubt = _DOUBT.get(reading.quality)
    if doubt is None:
        if reading.quality != telemetry.QUALITY_BAD:
            raise _RefusedError(f"quality: {reading.quality} is not one of its values")
        if holds:
            raise _RefusedError("quality: it is bad, so the point's last good value holds")
        return math.nan, math.nan, 1.0
    value = reading.value * scale
    if not low <= value <= high or (is_status and value not in (0, 1)):
        span = "1 or 0" if is_status else f"from {low:g} to {high:g}"
        raise _RefusedError(f"value: it must be {span}, not {value:g}")
    if not holds and reading.HasField("sigma"):
        sigma = reading.sigma * abs(scale)
        if not 0 < sigma <= _LARGEST:
            raise _RefusedError(
                f"sigma: it must be positive and finite, not {reading.sigma:g}; a point can be declared"
            )
    return value, sigma, doubt
