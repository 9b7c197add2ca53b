"""Typical curves, and their spread, from smart-meter history.

Customer c draws x ≈ m(t)·P_c, where P_c is its mean demand. The curve is m = Σx / ΣP_c over a class's readings in one
slot, and σ² = Σ(x − m·P_c)² / ΣP_c². So weighted, equations 2 and 3 give back the class's total and its variance, and a
nearly empty house, whose readings in per unit are wild, counts for little.
"""

from collections.abc import Collection, Sequence
from datetime import date

import numpy as np

from feedertwin.demand.calendar import DAY_S, DAY_TYPES, clock_text, day_type
from feedertwin.demand.curves import LIMIT_VALUES, Curves
from feedertwin.errors import InputError
from feedertwin.numerics.arrays import Floats, Ints, ints
from feedertwin.numerics.labels import factorise

_EPOCH = date(1970, 1, 1).toordinal()


class History:
    """Sums by meter, day type and slot, so that its size does not depend on how long the history is."""

    def __init__(self, slot_s: int = 3600, holidays: Collection[date] = ()) -> None:
        if not 1 <= slot_s <= DAY_S:
            raise InputError(f"a slot lasts from a second to a day, not {slot_s} s")
        self._slot_s, self._holidays = slot_s, frozenset(holidays)
        self._starts = np.arange(0, DAY_S, slot_s)
        self._sums = np.zeros((3, 0, len(DAY_TYPES), len(self._starts)))  # of 1, x and x²
        self._meters = 0

    def add(self, meter: Ints, clock_s: Ints, value: Floats) -> None:
        """`meter` counts from 0, and `clock_s` is the local wall clock in seconds from 1970. A NaN is no reading."""
        self._meters = max(self._meters, int(meter.max(initial=-1)) + 1)
        if (short := self._meters - self._sums.shape[1]) > 0:
            if self._meters * len(DAY_TYPES) * len(self._starts) > LIMIT_VALUES:
                raise InputError(f"meters × day types × slots pass the limit of {LIMIT_VALUES:,}; use longer slots")
            self._sums = np.pad(self._sums, ((0, 0), (0, max(short, self._meters // 4)), (0, 0), (0, 0)))
        read = ~np.isnan(value)
        days, day = np.unique(clock_s[read] // DAY_S, return_inverse=True)
        kind = ints([day_type(date.fromordinal(_EPOCH + k), self._holidays) for k in days.tolist()])[day]
        cell = np.ravel_multi_index((meter[read], kind, clock_s[read] % DAY_S // self._slot_s), self._sums.shape[1:])
        for power, sums in enumerate(self._sums):
            np.add.at(sums.reshape(-1), cell, value[read] ** power)

    def means(self) -> Floats:
        """By meter, its mean reading; 0 if it has none."""
        count, total, _ = self._sums[:, : self._meters].sum(axis=(2, 3))
        return np.asarray(total / np.maximum(count, 1))

    def curves(self, classes: Sequence[str | None]) -> tuple[Curves, list[str]]:
        """`classes` is by meter; None leaves one out. Also gives why any class has no curve."""
        base = self.means()
        kept = np.flatnonzero(np.array([name is not None for name in classes], dtype=bool) & (base > 0))
        names, group = factorise([str(classes[k]).lower() for k in kept.tolist()])

        def by_class(which: int, power: int) -> Floats:
            out = np.zeros((len(names), *self._sums.shape[2:]))
            np.add.at(out, group, self._sums[which, kept] * base[kept, None, None] ** power)
            return out

        count = by_class(0, 0)
        faults = [f"{name} has no energy" for name in sorted({c.lower() for c in classes if c} - set(names))]
        whole = count.all(axis=(1, 2))
        for k in np.flatnonzero(~whole).tolist():
            day, slot = np.argwhere(count[k] == 0)[0]
            faults.append(
                f"{names[k]} has no reading on a {DAY_TYPES[day]} in the slot at {clock_text(self._starts[slot])}"
            )
        if not whole.any():
            cause = faults[0] if faults else "no meter has a class"
            raise InputError(
                f"no curve can be learnt: {cause}; give whole weeks, and slots no shorter than the readings"
            )
        count, weight = count[whole], by_class(0, 2)[whole]
        mean = by_class(1, 0)[whole] / by_class(0, 1)[whole]
        scatter = np.maximum(by_class(2, 0)[whole] - 2 * mean * by_class(1, 1)[whole] + mean**2 * weight, 0)
        std = np.where(count > 1, np.sqrt(scatter / weight * count / np.maximum(count - 1, 1)), np.nan)
        which, day, slot = np.indices(mean.shape).reshape(3, -1)
        labels = np.array(names, dtype=object)[whole][which].tolist(), np.array(DAY_TYPES)[day].tolist()
        return Curves(*labels, self._starts[slot], mean.ravel(), std.ravel()), faults
