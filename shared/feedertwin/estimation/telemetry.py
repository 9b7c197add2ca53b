"""Meters and their readings, as users give them."""

from collections.abc import Sequence
from dataclasses import dataclass
from datetime import datetime

import numpy as np
from numpy.typing import ArrayLike

from feedertwin.errors import InputError, suggestion
from feedertwin.numerics.arrays import Floats

UNITS = {"v": "V", "v_angle": "°", "i": "A", "i_angle": "°", "p": "kW", "q": "kvar", "tap": "steps", "status": ""}
SETTING_KINDS = ("tap", "status")


class MeterError(InputError):
    """Names the field at fault and the meter's place in its scan, so that a reader can add the file and the row."""

    def __init__(self, meter: str, field: str, problem: str, place: int = -1) -> None:
        super().__init__(f"meter {meter}: {problem}")
        self.meter, self.field, self.problem, self.place = meter, field, problem, place

    def __reduce__(self) -> tuple[type, tuple[str, str, str, int]]:
        return MeterError, (self.meter, self.field, self.problem, self.place)


@dataclass(frozen=True, slots=True)
class Meter:
    """What one point measures.

    `kind` is v, v_angle, i, i_angle, p, q, tap or status, and `element` is `class.name`. `phase` is a, b, c or n, a
    pair such as ab, or abc for a total. `terminal` is a branch's end, counted from 1.
    """

    id: str
    kind: str
    element: str
    phase: str = ""
    terminal: int = 1

    def __post_init__(self) -> None:
        for name in ("kind", "element", "phase"):
            object.__setattr__(self, name, getattr(self, name).strip().lower())
        if not self.id.strip():
            raise MeterError(f"on {self.element}", "id", "the id is empty")
        if self.kind not in UNITS:
            hint = suggestion(self.kind, UNITS) or f"; use one of {', '.join(UNITS)}"
            raise MeterError(self.id, "kind", f"{self.kind!r} is not a kind of meter{hint}")


@dataclass(frozen=True, eq=False, init=False)
class Scan:
    """The readings of one moment: a value for each meter, in its kind's unit.

    `sigmas` are standard deviations; None, for all or for one, means the kind's default accuracy. A generator's p or q
    with a sigma of 0 is its declared output. Scans that share one tuple of meters are the quickest to estimate.
    """

    meters: tuple[Meter, ...]
    values: Floats
    sigmas: Floats
    time: datetime | None

    def __init__(
        self,
        meters: Sequence[Meter],
        values: ArrayLike,
        sigmas: ArrayLike | Sequence[float | None] | None = None,
        time: datetime | None = None,
    ) -> None:
        meters = tuple(meters)
        try:
            values = np.array(values, dtype=float)
            sigmas = np.full(len(meters), np.nan) if sigmas is None else np.array(sigmas, dtype=float)
        except (TypeError, ValueError) as error:
            raise InputError(f"a scan's values and sigmas must be numbers: {error}") from None
        if not values.shape == sigmas.shape == (len(meters),):
            raise InputError(f"the scan has {len(meters)} meters, {values.size} values and {sigmas.size} sigmas")
        for field, numbers, wrong, rule in (
            ("value", values, ~np.isfinite(values), "a finite number"),
            ("sigma", sigmas, (sigmas < 0) | (sigmas == np.inf), "finite and not negative"),
        ):
            if wrong.any():
                at = int(wrong.argmax())
                raise MeterError(meters[at].id, field, f"the {field} must be {rule}, not {numbers[at]:g}", at)
        for name, value in (("meters", meters), ("values", values), ("sigmas", sigmas), ("time", time)):
            object.__setattr__(self, name, value)
