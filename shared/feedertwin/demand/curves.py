"""Typical daily curves by class of customer."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from itertools import pairwise
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike

from feedertwin.demand.calendar import DAY_S, DAY_TYPES, DAYS_IN_WEEK, clock_text
from feedertwin.demand.columns import Names, RowError, numbers, refuse
from feedertwin.errors import InputError, suggestion
from feedertwin.numerics.arrays import Floats, Ints, ints, row_pointers

SOLAR = "pvsystem"  # the class of customers that produce
POWER_FACTOR = 0.92
LIMIT_VALUES = 50_000_000
_WHAT = "curves"
_STD_SHARE = 0.5
_DAY_NAMES = {name: day for names in (DAY_TYPES, ("du", "sa", "do")) for day, name in enumerate(names)}


@dataclass(frozen=True, eq=False, init=False, repr=False)
class Curves:
    """The mean and standard deviation of each class's demand, in per unit of its weekly mean.

    It is built from columns with one row for each class, day type (weekday, saturday or sunday) and slot. `start_s` is
    the slot's start in seconds from midnight, and `mean` is in any unit. A `std` of None is half the mean. A class's
    `power_factor`, negative if leading, may stand in any of its rows. A class without energy is left out.
    """

    classes: tuple[str, ...]
    start_s: Ints  # the slots that all classes share: a new one starts wherever any class's does
    mean: Floats  # [classes, day types, slots]
    std: Floats
    power_factor: Floats  # NaN where none is given

    def __init__(
        self,
        classes: Sequence[str],
        day_types: Sequence[str],
        start_s: ArrayLike,
        mean: ArrayLike,
        std: ArrayLike | Sequence[float | None] | None = None,
        power_factor: ArrayLike | Sequence[float | None] | None = None,
    ) -> None:
        n = len(classes)
        names, days = Names.of(_WHAT, "class", classes, n), Names.of(_WHAT, "day_type", day_types, n)
        given = {"time": start_s, "mean": mean, "std": std, "power_factor": power_factor}
        start, means, stds, factors = (numbers(_WHAT, name, column, n) for name, column in given.items())
        if not n or max(start.ndim, means.ndim, stds.ndim, factors.ndim) > 1:
            raise InputError("curves need at least one row, and one number in each cell")
        refuse(_WHAT, names[:] == "", "class", "the class is empty")
        refuse(_WHAT, ~((start >= 0) & (start < DAY_S)), "time", "a slot starts from 00:00 and before 24:00")
        refuse(_WHAT, ~np.isfinite(means), "mean", "the mean must be a finite number")
        refuse(_WHAT, (stds < 0) | np.isinf(stds), "std", "a standard deviation must be finite and not negative")
        refuse(_WHAT, (factors == 0) | (np.abs(factors) > 1), "power_factor", "it is above 0 and at most 1")
        stds = np.where(np.isnan(stds), _STD_SHARE * np.abs(means), stds)

        slots, rows = _arrange(names, len(DAY_TYPES) * names.codes + _day_numbers(days), ints(np.floor(start)))
        weekly = means[rows] @ np.diff(slots, append=DAY_S) @ DAYS_IN_WEEK / (7 * DAY_S)
        by_class, stated = np.full(len(weekly), np.nan), np.flatnonzero(~np.isnan(factors))[::-1]
        by_class[names.codes[stated]] = factors[stated]
        differs = ~np.isnan(factors) & (factors != by_class[names.codes])
        refuse(_WHAT, differs, "power_factor", "a class has one power factor, and an earlier row gives another")
        kept = np.flatnonzero(weekly > 0)
        self.__dict__.update(
            classes=tuple(names.distinct[k] for k in kept.tolist()),
            start_s=slots,
            mean=means[rows[kept]] / weekly[kept, None, None],
            std=stds[rows[kept]] / weekly[kept, None, None],
            power_factor=by_class[kept],
        )

    @classmethod
    def from_arrays(
        cls, classes: Sequence[str], start_s: Ints, mean: Floats, std: Floats, power_factor: Floats
    ) -> Self:
        """From the fields of curves that were checked and normalised before."""
        self = cls.__new__(cls)
        self.__dict__.update(classes=tuple(classes), start_s=start_s, mean=mean, std=std, power_factor=power_factor)
        return self

    def __repr__(self) -> str:
        return f"<Curves: {len(self.classes)} classes, {len(self.start_s)} slots>"

    def columns(self) -> dict[str, Any]:
        """The arguments that build these curves."""
        which, day, slot = np.indices(self.mean.shape).reshape(3, -1)
        return {
            "classes": np.array(self.classes, dtype=object)[which].tolist(),
            "day_types": np.array(DAY_TYPES, dtype=object)[day].tolist(),
            "start_s": self.start_s[slot],
            "mean": self.mean.ravel(),
            "std": self.std.ravel(),
            "power_factor": self.power_factor[which],
        }

    def with_power_factors(self, by_class: Mapping[str, float], default: float | None = None) -> "Curves":
        """`by_class` replaces the curves' own, and `default` serves the classes that are left without one."""
        factors = self.power_factor.copy()
        for name, value in [*by_class.items(), *([] if default is None else [(None, default)])]:
            if not 0 < abs(value) <= 1:
                raise InputError(f"a power factor is above 0 and at most 1, or negative if leading; not {value:g}")
            if name is None:
                factors[np.isnan(factors) & (np.array(self.classes) != SOLAR)] = value
            elif name.lower() in self.classes:
                factors[self.classes.index(name.lower())] = value
            else:
                raise InputError(f"the curves have no class {name}{suggestion(name.lower(), self.classes)}")
        return Curves.from_arrays(self.classes, self.start_s, self.mean, self.std, factors)

    @property
    def q_by_p(self) -> Floats:
        usual = np.where(np.array(self.classes, dtype=object) == SOLAR, 1.0, POWER_FACTOR)
        factor = np.where(np.isnan(self.power_factor), usual, self.power_factor)
        return np.asarray(np.sqrt(1 - factor**2) / factor)


def with_solar(curves: Curves | None) -> Curves:
    """Add a clear day for the solar class, unless it has a curve: sin² from 06:00 to 18:00, in quarters of an hour."""
    if curves is not None and SOLAR in curves.classes:
        return curves
    start = np.arange(0, DAY_S, 900)
    sun = np.sin(np.pi * np.clip(2 * (start + 450) / DAY_S - 0.5, 0, 1)).round(12) ** 2
    sun = np.tile(sun / sun.mean(), (1, len(DAY_TYPES), 1))
    parts = [*([curves] if curves else []), Curves.from_arrays([SOLAR], start, sun, _STD_SHARE * sun, np.ones(1))]
    slots = np.unique(np.concatenate([part.start_s for part in parts]))
    mean, std = (
        np.concatenate([getattr(part, name)[..., np.searchsorted(part.start_s, slots, "right") - 1] for part in parts])
        for name in ("mean", "std")
    )
    classes = [name for part in parts for name in part.classes]
    return Curves.from_arrays(classes, slots, mean, std, np.concatenate([part.power_factor for part in parts]))


def _day_numbers(days: Names) -> Ints:
    for code, name in enumerate(days.distinct):
        if name not in _DAY_NAMES:
            refuse(_WHAT, days.codes == code, "day_type", f"{name!r} is not weekday, saturday or sunday")
    return ints([_DAY_NAMES[name] for name in days.distinct])[days.codes]


def _arrange(names: Names, curve: Ints, start: Ints) -> tuple[Ints, Ints]:
    """The shared slots, and the row that holds in each: [classes, day types, slots]."""
    slots, n_curves = np.unique(start), len(DAY_TYPES) * len(names.distinct)
    if n_curves * len(slots) > LIMIT_VALUES:
        raise InputError(f"the curves come to {n_curves * len(slots):,} values, and the limit is {LIMIT_VALUES:,}")
    order = np.lexsort((start, curve))
    for k, (first, last) in enumerate(pairwise(row_pointers(curve[order], n_curves).tolist())):
        name, day = names.distinct[k // 3], DAY_TYPES[k % 3]
        if first == last:
            refuse(_WHAT, names.codes == k // 3, "day_type", f"the class {name} has no {day} curve")
        if fault := _fault(start[order[first:last]]):
            raise RowError(_WHAT, int(order[first + fault[0]]), "time", f"the {day} curve of {name} {fault[1]}")
    keys = (curve * DAY_S + start)[order]
    at = np.searchsorted(keys, DAY_S * np.arange(n_curves)[:, None] + slots, side="right") - 1
    return slots, order[at].reshape(len(names.distinct), len(DAY_TYPES), len(slots))


def _fault(starts: Ints) -> tuple[int, str] | None:
    """Slots may differ in length, but a hole in an otherwise even curve is a row that went missing."""
    if starts[0]:
        return 0, f"starts at {clock_text(starts[0])}, not at 00:00; `time` is the start of a slot"
    steps = np.diff(starts, append=DAY_S)
    least = steps.min()
    if least == 0:
        return int(steps.argmin()) + 1, f"has {clock_text(starts[steps.argmin()])} twice"
    uneven = np.flatnonzero(steps != least)
    if 0 < len(uneven) <= len(steps) // 8 and not (steps % least).any():
        return int(uneven[0]), f"has no row for {clock_text(starts[uneven[0]] + least)}"
    return None
