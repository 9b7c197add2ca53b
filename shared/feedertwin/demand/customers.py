"""Customers and their monthly energy."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Self

import numpy as np
from numpy.typing import ArrayLike

from feedertwin.demand.columns import Names, RowError, numbers, refuse
from feedertwin.errors import InputError
from feedertwin.numerics.arrays import Bools, Floats, Values, sum_by

MONTHS = 12
_WHAT = "customers"


@dataclass(frozen=True, eq=False, init=False, repr=False)
class Customers:
    """Columns with one row for each customer.

    An element is a distribution transformer, a load or a bus, as `class.name`. `phases`, such as "ab", share the energy
    equally; empty means all that the element has. `kwh` is one month's energy, or twelve columns from January on, of
    which a whole one may be NaN. The class "pvsystem" produces its energy. Those not `active` are listed and left out.
    """

    ids: Values
    elements: Names
    classes: Names
    phases: Names
    kwh: Floats  # [rows, 1 or 12]
    active: Bools
    # A row may stand for several customers that differ in nothing but their energy.
    count: Floats
    _squares: Floats | None

    def __init__(
        self,
        ids: Sequence[str] | Values,
        elements: Sequence[str] | Values,
        classes: Sequence[str] | Values,
        phases: Sequence[str | None] | Values,
        kwh: ArrayLike,
        active: ArrayLike | None = None,
    ) -> None:
        n = len(ids)
        energy = numbers(_WHAT, "kwh", kwh, n)
        if not n or energy.shape[1:] not in ((), (1,), (MONTHS,)):
            raise InputError(f"customers need at least one row, and 1 or {MONTHS} values of kwh in each")
        energy = energy.reshape(n, -1)
        known = ~np.isnan(energy).all(axis=0) | np.isnan(energy).all()
        wrong = np.asarray((~((energy >= 0) & (energy < np.inf)) & known).any(axis=1))
        refuse(_WHAT, wrong, "kwh", "the energy must be finite and not negative; generation has the class pvsystem")
        self.__dict__.update(
            ids=np.array(ids, dtype=object),
            elements=Names.of(_WHAT, "element", elements, n),
            classes=Names.of(_WHAT, "class", classes, n),
            phases=Names.of(_WHAT, "phases", phases, n),
            kwh=energy,
            active=np.ones(n, dtype=bool) if active is None else numbers(_WHAT, "active", active, n) != 0,
            count=np.ones(n),
            _squares=None,
        )

    def __len__(self) -> int:
        return len(self.ids)

    def __repr__(self) -> str:
        return f"<Customers: {self.count.sum():,.0f} on {len(self.elements.distinct):,} elements>"

    def check_ids(self) -> None:
        """Raise if an id comes twice, since its energy would count twice."""
        ids = list(map(str.lower, map(str, self.ids.tolist())))
        if len(set(ids)) < len(ids):
            first: dict[str, int] = {}
            for place, name in enumerate(ids):
                if name and first.setdefault(name, place) != place:
                    raise RowError(_WHAT, place, "id", f"the id {self.ids[place]} comes twice")

    def squares(self, month: int) -> Floats:
        """By row, the sum of its customers' squared energies in a column of `kwh`."""
        return self.kwh[:, month] ** 2 if self._squares is None else self._squares[:, month]

    @classmethod
    def join(cls, tables: Sequence["Customers"]) -> "Customers":
        if len(tables) == 1:
            return tables[0]
        months = max(table.kwh.shape[1] for table in tables)
        kwh = np.concatenate([np.broadcast_to(table.kwh, (len(table), months)) for table in tables])
        kwh[:, np.isnan(kwh).any(axis=0)] = np.nan
        ids = [name for table in tables for name in table.ids.tolist()]
        elements, classes, phases = (
            [name for table in tables for name in getattr(table, column)[:].tolist()]
            for column in ("elements", "classes", "phases")
        )
        return cls(ids, elements, classes, phases, kwh, np.concatenate([table.active for table in tables]))

    def totals(self) -> dict[str, Values]:
        """All that equations 2 and 3 need: counts, sums and sums of squares by element, class and phases."""
        key = self.active.astype(np.int64)
        for names in (self.elements, self.classes, self.phases):
            key = np.unique(key * len(names.distinct) + names.codes, return_inverse=True)[1]
        _, first, group = np.unique(key, return_index=True, return_inverse=True)
        months = range(self.kwh.shape[1])
        arrays: dict[str, Values] = {
            "active": self.active[first],
            "count": sum_by(group, self.count, len(first)),
            "kwh": np.column_stack([sum_by(group, self.kwh[:, month], len(first)) for month in months]),
            "squares": np.column_stack([sum_by(group, self.squares(month), len(first)) for month in months]),
        }
        for column in ("elements", "classes", "phases"):
            arrays[column] = getattr(self, column).codes[first].astype(np.int32)
        return arrays

    @classmethod
    def from_totals(cls, arrays: dict[str, Values], names: dict[str, list[str]]) -> Self:
        self = cls.__new__(cls)
        self.__dict__.update(
            {column: Names(distinct, arrays[column].astype(np.int64)) for column, distinct in names.items()},
            ids=np.full(len(arrays["count"]), "", dtype=object),
            kwh=arrays["kwh"],
            active=arrays["active"],
            count=arrays["count"],
            _squares=arrays["squares"],
        )
        return self
