"""The demand aggregator: stage 1 of Avelino et al., after Jardini et al.

A customer's base power is P = kWh / 720 (equation 1). A leg's demand has the mean Σ m(t)·P (2) and the variance
Σ (σ(t)·P)² (3) over its customers, whose classes give m and σ. Summed by class once, each is a sparse product.
"""

import io
import json
import zipfile
import zlib
from collections.abc import Iterable
from dataclasses import dataclass
from datetime import date, datetime, timedelta
from functools import cached_property
from typing import Self

import numpy as np
from scipy.sparse import csr_array

from feedertwin.demand.calendar import DAY_S, HOURS_IN_MONTH, day_type, wall_clock
from feedertwin.demand.curves import SOLAR, Curves, with_solar
from feedertwin.demand.customers import Customers
from feedertwin.demand.placement import Unplaced, place
from feedertwin.demand.shapes import Shapes
from feedertwin.errors import InputError
from feedertwin.estimation.parameters import Factor
from feedertwin.estimation.priors import Forecast
from feedertwin.network.elements import Load
from feedertwin.network.feeder import Feeder
from feedertwin.network.network import Network
from feedertwin.network.nodes import phase_name
from feedertwin.network.state import Table
from feedertwin.numerics.arrays import Bools, Complexes, Floats, Ints, Values, ints, sum_by

_FORMAT = 1
_CURVE_ARRAYS = "start_s", "mean", "std", "power_factor"
_CLASS_FACTORS = 4  # each costs the estimator one more solve
_MOST_CORRELATION = 0.9
_MODEL_SIGMA = 0.15  # of a load that has no customers
_NAME_COLUMNS = "elements", "classes", "phases"


@dataclass(frozen=True, eq=False, repr=False)
class Demands(Table):
    """One row for each leg. Loads are positive when consuming, and generators when producing."""

    element: Values
    phase: Values
    p_kw: Floats
    q_kvar: Floats
    sigma_p_kw: Floats
    sigma_q_kvar: Floats


@dataclass(frozen=True, eq=False)
class _Month:
    """[legs, classes]."""

    base: csr_array  # Σ P
    square: csr_array  # Σ P²
    shared: csr_array  # Σ P² times the customer's number of legs: summed over a device's legs, its variance as a whole


class Demand:
    """The mean and sigma of every load, by phase, at any time.

    Customers and curves give them where there are any. Other loads and generators follow the model's daily shapes, or
    else stay as they are. `holidays` count as Sundays.

    `feeder` is the model with the customers' loads put in, at their mean power. `unplaced` lists the customers that
    could not be used, and `notes` sums that up.
    """

    def __init__(
        self,
        feeder: Feeder,
        customers: Customers | None = None,
        curves: Curves | None = None,
        *,
        holidays: Iterable[date] = (),
    ) -> None:
        self.holidays = frozenset(day.date() if isinstance(day, datetime) else day for day in holidays)
        if not all(isinstance(day, date) for day in self.holidays):
            raise InputError("holidays must be dates")
        if customers is None and curves is not None:
            raise InputError("curves need customers, who say where and how much")
        if customers is not None and curves is None and customers.classes.distinct != [SOLAR]:
            raise InputError("customers need the curves of their classes")
        self._customers, self._given_curves = customers, curves
        solar = customers is not None and SOLAR in customers.classes.distinct
        self._curves = with_solar(curves) if solar or curves is None else curves
        self._placed = None if customers is None else place(feeder, customers, self._curves)
        self.feeder = feeder if self._placed is None else self._placed.feeder
        self.unplaced = Unplaced(*[np.empty(0)] * 7) if self._placed is None else self._placed.unplaced  # type: ignore[arg-type]

        self._devices = devices = [*self.feeder.loads, *self.feeder.generators]
        self._device = np.repeat(np.arange(len(devices)), [len(device._legs) for device in devices])
        self._sign = np.array([1.0 if isinstance(device, Load) else -1.0 for device in devices])[self._device]
        self._elements = {} if self._placed is None else self._placed.elements
        self._billed = np.array([device.id in self._elements for device in devices], dtype=bool)[self._device]
        self._shapes = Shapes(self.feeder)
        self._months: dict[int, _Month] = {}
        self._kept: tuple[object, Forecast] | None = None

    @property
    def notes(self) -> tuple[str, ...]:
        lost, notes = self.unplaced, []
        for reason in dict.fromkeys(lost.reason.tolist()):
            rows = np.flatnonzero(lost.reason == reason)
            column = {"unknown class": lost.customer_class, "inactive": lost.id}.get(reason, lost.element)
            such = f"{lost.phases[rows[0]]} of " * (reason == "unknown phase") + (column[rows[0]] or "an empty cell")
            count, kwh = lost.customers[rows].sum(), lost.kwh[rows].sum()
            notes.append(f"{count:,} customers with {kwh:,.0f} kWh a month are left out: {reason}, such as {such}")
        if self._placed is not None and self._placed.replaced:
            notes.append(f"customers take the place of {self._placed.replaced:,} of the model's loads")
        return tuple(notes)

    def at(self, time: datetime) -> Demands:
        """The demand in the slot that holds `time`, for every load and for the generators that vary."""
        clock = wall_clock(time, self.feeder.time_zone)
        power, sigma_p, sigma_q = self._moments(clock)
        power, sigma_p, sigma_q = power[self._listed], sigma_p[self._listed], sigma_q[self._listed]
        sigma_p, sigma_q = (
            np.where(np.isnan(sigma), _MODEL_SIGMA * np.abs(part), sigma)
            for sigma, part in ((sigma_p, power.real), (sigma_q, power.imag))
        )
        return Demands(*self._labels, power.real, power.imag, sigma_p, sigma_q)

    def slots(self, day: date) -> list[datetime]:
        """When each slot of a day starts, by the feeder's clock."""
        starts = {*self._shapes.starts_s(), *([] if self._placed is None else self._curves.start_s.tolist()), 0}
        return [datetime(day.year, day.month, day.day) + timedelta(seconds=start) for start in sorted(starts)]

    def factors(self) -> list[Factor]:
        """The largest classes, each of whose curves may be wrong for all its customers at once."""
        return [Factor(f"class.{self._curves.classes[curve]}", legs) for curve, legs in self._large_classes]

    def forecast(self, network: Network, time: datetime) -> Forecast:
        """The estimator's prior, on `Network(self.feeder)`. It is one object throughout a slot."""
        clock, n = wall_clock(time, self.feeder.time_zone), len(self._device)
        slot = None if self._placed is None else self._slot(clock)
        key = network, slot, self._shapes.slots(_seconds(clock))
        if self._kept is not None and self._kept[0] == key:
            return self._kept[1]
        if network.feeder is not self.feeder and network.feeder != self.feeder:
            raise InputError("the demand was aggregated for another model")
        power, sigma_p, sigma_q = self._moments(clock)
        correlation = None if slot is None else self._correlation(sigma_p, *slot)
        per_unit, sources = 1e3 / network.base_va, network.legs.power[n:]
        classes = []
        if slot is not None:
            base, mean = self._month(slot[0]).base, self._curves.mean[:, *slot[1:]] * (1 + 1j * self._curves.q_by_p)
            for curve, legs in self._large_classes:
                classes.append((base @ np.where(np.arange(len(mean)) == curve, mean, 0))[legs] * per_unit)
        spreads = (np.concatenate([sigma * per_unit, np.full(len(sources), np.nan)]) for sigma in (sigma_p, sigma_q))
        nominal = np.concatenate([power * self._sign * per_unit, sources])
        self._kept = key, Forecast(nominal, next(spreads), next(spreads), correlation, classes)
        return self._kept[1]

    def _slot(self, clock: datetime) -> tuple[int, int, int]:
        """The column of kwh, the day type and the slot."""
        assert self._customers is not None
        month = (clock.month - 1) % self._customers.kwh.shape[1]
        if np.isnan(self._customers.kwh[0, month]):
            raise InputError(f"the customers have no energy for month {clock.month}; add the column ENE_{clock:%m}")
        slot = int(np.searchsorted(self._curves.start_s, _seconds(clock), side="right")) - 1
        return month, day_type(clock.date(), self.holidays), slot

    def _month(self, month: int) -> _Month:
        placed, customers = self._placed, self._customers
        assert placed is not None
        assert customers is not None
        if month not in self._months:
            hours, shape = HOURS_IN_MONTH * placed.parts, (len(self._device), len(self._curves.classes))
            square = customers.squares(month)[placed.row] / hours**2
            sums = customers.kwh[placed.row, month] / hours, square, square * placed.parts
            self._months = {month: _Month(*(csr_array((part, (placed.leg, placed.curve)), shape) for part in sums))}
        return self._months[month]

    def _moments(self, clock: datetime) -> tuple[Complexes, Floats, Floats]:
        """By leg, in kW: the mean, and the sigmas of P and Q, which are NaN without customers."""
        power = self._shapes.power(_seconds(clock))[self._device]
        if self._placed is None:
            return power, np.full(len(power), np.nan), np.full(len(power), np.nan)
        month, day, slot = self._slot(clock)
        sums, q_by_p, billed = self._month(month), self._curves.q_by_p, self._billed
        mean, variance = self._curves.mean[:, day, slot], self._curves.std[:, day, slot] ** 2
        power = np.where(billed, sums.base @ mean + 1j * self._sign * (sums.base @ (mean * q_by_p)), power)
        sigma_p, sigma_q = np.sqrt(sums.square @ variance), np.sqrt(sums.square @ (variance * q_by_p**2))
        return power, np.where(billed, sigma_p, np.nan), np.where(billed, sigma_q, np.nan)

    def _correlation(self, sigma: Floats, month: int, day: int, slot: int) -> Floats:
        """By device, between its legs; NaN without customers. Only one on several phases makes them move together."""
        shared = self._month(month).shared @ self._curves.std[:, day, slot] ** 2
        apart, whole, aligned = (sum_by(self._device, part, len(self._devices)) for part in (sigma**2, shared, sigma))
        room = aligned**2 - apart
        return np.asarray(np.clip((whole - apart) / np.where(room > 1e-12 * apart, room, np.inf), 0, _MOST_CORRELATION))

    @cached_property
    def _listed(self) -> Bools:
        return np.asarray(self._billed | (self._sign > 0) | self._shapes.varies[self._device])

    @cached_property
    def _labels(self) -> tuple[Values, Values]:
        elements = np.array([self._elements.get(device.id, device.id) for device in self._devices], dtype=object)
        phases = [
            "".join(phase_name(node) for node in leg if 0 < node <= 3) or phase_name(max(leg))
            for device in self._devices
            for leg in device._legs
        ]
        return elements[self._device][self._listed], np.array(phases, dtype=object)[self._listed]

    @cached_property
    def _large_classes(self) -> list[tuple[int, Ints]]:
        """With their legs. A class on one element adds nothing to its sigma, and an only class is the common factor."""
        placed, customers, n = self._placed, self._customers, len(self._curves.classes)
        if placed is None or customers is None:
            return []
        consumes = self._sign[placed.leg] > 0
        energy = sum_by(placed.curve, consumes * np.nansum(customers.kwh, axis=1)[placed.row] / placed.parts, n)
        spans = np.bincount(np.unique(self._device[placed.leg] * n + placed.curve) % n, minlength=n)
        wide = [k for k in np.argsort(-energy, kind="stable").tolist() if spans[k] > 1 and 0 < energy[k] < energy.sum()]
        return [(k, ints(np.unique(placed.leg[placed.curve == k]))) for k in wide[:_CLASS_FACTORS]]

    def to_bytes(self) -> bytes:
        """The customers' totals, the curves and the holidays: no ids, and nothing of the model, which may change."""
        customers, curves = self._customers, self._given_curves
        arrays = {} if customers is None else customers.totals()
        text = {
            "format": _FORMAT,
            "holidays": sorted(day.isoformat() for day in self.holidays),
            "names": customers and {column: getattr(customers, column).distinct for column in _NAME_COLUMNS},
            "curves": curves and curves.classes,
        }
        if curves is not None:
            arrays |= {name: getattr(curves, name) for name in _CURVE_ARRAYS}
        file = io.BytesIO()
        np.savez_compressed(file, allow_pickle=False, text=np.frombuffer(json.dumps(text).encode(), np.uint8), **arrays)
        return file.getvalue()

    @classmethod
    def from_bytes(cls, feeder: Feeder, data: bytes) -> Self:
        """Rebuild what `to_bytes` stored, on the model as it was before customers were put in or on a later one."""
        try:
            arrays = dict(np.load(io.BytesIO(data), allow_pickle=False))
            text = json.loads(arrays["text"].tobytes())
            if text["format"] != _FORMAT:
                raise InputError(f"the stored demand has format {text['format']}, and this release reads {_FORMAT}")
            customers = Customers.from_totals(arrays, text["names"]) if text["names"] else None
            curves = Curves.from_arrays(text["curves"], *(arrays[k] for k in _CURVE_ARRAYS)) if text["curves"] else None
        except InputError:
            raise
        except (ValueError, KeyError, OSError, EOFError, RuntimeError, zipfile.BadZipFile, zlib.error):
            raise InputError("these bytes are not a stored demand, or they are damaged") from None
        return cls(feeder, customers, curves, holidays=map(date.fromisoformat, text["holidays"]))


def _seconds(clock: datetime) -> int:
    return (clock.hour * 3600 + clock.minute * 60 + clock.second) % DAY_S
