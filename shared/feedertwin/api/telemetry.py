"""Meters, scans and settings to messages and back."""

import math
from collections.abc import Mapping
from typing import Any

from feedertwin.api import enums
from feedertwin.api.v1.monitor_service_pb2 import PublishRequest
from feedertwin.api.v1.telemetry_pb2 import MeterKind, Point, Setting
from feedertwin.errors import InputError
from feedertwin.estimation.telemetry import Meter, Scan


def to_point(meter: Meter, *, declared: bool = False) -> Point:
    kind: Any = enums.numbers(MeterKind.DESCRIPTOR)[meter.kind]
    return Point(
        id=meter.id, kind=kind, element=meter.element, phase=meter.phase, terminal=meter.terminal, declared=declared
    )


def to_meter(point: Point) -> Meter:
    kind = enums.words(MeterKind.DESCRIPTOR).get(point.kind)
    if kind is None:
        raise InputError(f"meter {point.id}: its kind is missing or unknown")
    return Meter(point.id, kind, point.element, point.phase, point.terminal or 1)


def to_batch(feeder_id: str, scan: Scan) -> PublishRequest:
    """A scan without a time is stamped on arrival."""
    batch = PublishRequest(feeder_id=feeder_id)
    if scan.time is not None:
        if scan.time.tzinfo is None:
            raise InputError(f"the scan's time, {scan.time}, needs a time zone")
        batch.measure_time.FromDatetime(scan.time)
    add = batch.readings.add
    for meter, value, sigma in zip(scan.meters, scan.values.tolist(), scan.sigmas.tolist(), strict=True):
        add(point_id=meter.id, value=value, sigma=None if math.isnan(sigma) else sigma)
    return batch


def to_settings(settings: Mapping[str, float | None]) -> list[Setting]:
    """A transformer's number is its tap, and any other's is 1 for closed or 0 for open. None is the model's own."""
    messages = []
    for element, value in settings.items():
        messages.append(Setting(element=element))
        if value is not None and element.lower().startswith("transformer."):
            messages[-1].tap_steps = value
        elif value in (0, 1):
            messages[-1].closed = bool(value)
        elif value is not None:
            raise InputError(f"the status of {element} must be 1 (closed) or 0 (open), not {value:g}")
    return messages


def position(setting: Setting) -> float | None:
    which = setting.WhichOneof("position")
    return None if which is None else float(getattr(setting, which))
