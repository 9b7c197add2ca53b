"""Customers and curves to messages and back."""

from collections.abc import Iterable, Sequence
from datetime import date
from typing import Any

import numpy as np

from feedertwin.api import enums
from feedertwin.api.v1.demand_service_pb2 import Curve, Customer, DayType, UploadDemandRequest
from feedertwin.demand.calendar import DAY_S, DAY_TYPES
from feedertwin.demand.columns import RowError
from feedertwin.demand.curves import Curves
from feedertwin.demand.customers import MONTHS, Customers
from feedertwin.errors import InputError

_PIECE = 10_000


def to_upload(
    feeder_id: str, customers: Customers | None, curves: Curves | None, holidays: Iterable[date]
) -> list[UploadDemandRequest]:
    pieces = [UploadDemandRequest(feeder_id=feeder_id, holidays=[f"{day:%Y-%m-%d}" for day in holidays])]
    for k, name in enumerate(curves.classes if curves else ()):
        assert curves is not None
        pieces.append(UploadDemandRequest())
        for day, word in enumerate(DAY_TYPES):
            day_type: Any = enums.numbers(DayType.DESCRIPTOR)[word]
            curve = pieces[-1].curves.add(customer_class=name, day_type=day_type, start_seconds=curves.start_s.tolist())
            curve.mean.extend(curves.mean[k, day].tolist())
            curve.std.extend(curves.std[k, day].tolist())
            if not np.isnan(curves.power_factor[k]):
                curve.power_factor = curves.power_factor[k]
    for first in range(0, len(customers or ()), _PIECE):
        assert customers is not None
        rows = slice(first, first + _PIECE)
        names = (
            customers.ids[rows].astype(str),
            customers.elements[rows],
            customers.classes[rows],
            customers.phases[rows],
        )
        columns = (column.tolist() for column in (*names, customers.kwh[rows], ~customers.active[rows]))
        pieces.append(UploadDemandRequest())
        for name, element, kind, phases, kwh, inactive in zip(*columns, strict=True):
            add = pieces[-1].customers.add
            add(id=name, element=element, customer_class=kind, phases=phases, kwh=kwh, inactive=inactive)
    return pieces


def to_customers(messages: Sequence[Customer]) -> Customers:
    months = max(len(customer.kwh) for customer in messages)
    for index, customer in enumerate(messages):
        if len(customer.kwh) not in (1, MONTHS):
            raise InputError(f"customers[{index}].kwh: it needs 1 or {MONTHS} values, not {len(customer.kwh)}")
    kwh = [list(customer.kwh) * (months // len(customer.kwh)) for customer in messages]
    ids, elements, classes, phases, inactive = (
        [getattr(customer, name) for customer in messages]
        for name in ("id", "element", "customer_class", "phases", "inactive")
    )
    try:
        customers = Customers(ids, elements, classes, phases, kwh, ~np.array(inactive))
        customers.check_ids()
    except RowError as error:
        raise InputError(f"customers[{error.place}].{error.column}: {error.problem}") from None
    return customers


def to_curves(messages: Sequence[Curve]) -> Curves:
    rows: list[tuple[int, str, str, int, float, float | None, float | None]] = []
    for index, curve in enumerate(messages):
        n = len(curve.mean)
        if not n or len(curve.std) not in (0, n) or len(curve.start_seconds) not in (0, n):
            raise InputError(f"curves[{index}].mean: it needs values, and std and start_seconds none or as many")
        day = enums.words(DayType.DESCRIPTOR).get(curve.day_type, "")
        factor = curve.power_factor if curve.HasField("power_factor") else None
        starts, stds = curve.start_seconds or [slot * DAY_S // n for slot in range(n)], curve.std or [None] * n
        rows += [
            (index, curve.customer_class, day, *slot, factor) for slot in zip(starts, curve.mean, stds, strict=True)
        ]
    try:
        return Curves(*list(zip(*rows, strict=True))[1:])
    except RowError as error:
        field = {"class": "customer_class", "time": "start_seconds"}.get(error.column, error.column)
        raise InputError(f"curves[{rows[error.place][0]}].{field}: {error.problem}") from None
