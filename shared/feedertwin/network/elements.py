"""The parts of a feeder, in physical units.

A bus has numbered nodes, as in OpenDSS: 1, 2, 3 and 4 are phases a, b, c and the neutral, and 0 is the ground.
Matrices have one row and one column for each conductor; a plain number stands for that value on the diagonal.
"""

from dataclasses import dataclass, field, fields
from functools import cache
from typing import Any, ClassVar, Literal

import numpy as np

from feedertwin.errors import InputError

Nodes = tuple[int, ...]
Matrix = tuple[tuple[float, ...], ...]
Connection = Literal["wye", "delta", "open_delta"]
VoltageModel = Literal[
    "constant_power",
    "constant_impedance",
    "constant_current",
    "motor",
    "exponential",
    "fixed_q",
    "fixed_x",
    "zip",
]

_MUTABLE = (list, np.ndarray)


@cache
def _field_names(cls: Any) -> tuple[str, ...]:
    return tuple(each.name for each in fields(cls))


def _normalise(element: Any, n_conductors: int = 0, *matrices: str) -> None:
    """Turn lists and arrays into tuples, so that elements compare equal, hash, and cannot change."""
    for name in _field_names(element.__class__):
        value = getattr(element, name)
        if isinstance(value, _MUTABLE) and name not in matrices:
            object.__setattr__(element, name, tuple(value.tolist() if isinstance(value, np.ndarray) else value))
    for name in matrices:
        try:
            matrix = np.asarray(getattr(element, name), dtype=float)
        except (TypeError, ValueError):
            matrix = np.empty(0)
        if matrix.ndim == 0:
            matrix = np.diag(np.full(n_conductors, matrix))
        if matrix.shape != (n_conductors, n_conductors):
            raise InputError(f"{element.id}: {name} must be a number or a {n_conductors} × {n_conductors} matrix")
        # Equal entries share one object, because a monitor holds a great many matrices.
        shared = {0.0: 0.0}
        rows = tuple(tuple(map(shared.setdefault, row, row)) for row in matrix.tolist())
        object.__setattr__(element, name, rows)


@dataclass(frozen=True, slots=True)
class Element:
    name: str

    _class: ClassVar[str]

    @property
    def id(self) -> str:
        """`class.name` in lower case, as tables and results name the element."""
        return f"{self._class}.{self.name}".lower()

    def __post_init__(self) -> None:
        _normalise(self)


@dataclass(frozen=True, kw_only=True, slots=True)
class Bus(Element):
    """A bus. It needs listing only to give it coordinates, or a base other than the one its supply implies."""

    _class: ClassVar[str] = "bus"

    base_kv_ln: float | None = None
    x: float | None = None
    y: float | None = None


@dataclass(frozen=True, kw_only=True, slots=True)
class Source(Element):
    """A balanced voltage behind an impedance. `kv` is line to line, or across the source if it has one phase."""

    _class: ClassVar[str] = "vsource"

    bus: str
    kv: float
    nodes: Nodes = (1, 2, 3)
    neutral: int = 0
    v_pu: float = 1.0
    angle_deg: float = 0.0
    sequence: Literal["positive", "negative", "zero"] = "positive"
    r_ohm: Matrix | float = 0.0
    x_ohm: Matrix | float = 0.0

    def __post_init__(self) -> None:
        _normalise(self, len(self.nodes), "r_ohm", "x_ohm")


@dataclass(frozen=True, kw_only=True, slots=True)
class Line(Element):
    """A line, cable or switch, as a π section with totals for its whole length.

    `nodes2` defaults to `nodes1`. `open1` and `open2` list conductors, counted from 1, that are open at that end only.
    """

    _class: ClassVar[str] = "line"

    bus1: str
    bus2: str
    nodes1: Nodes = (1, 2, 3)
    nodes2: Nodes = ()
    r_ohm: Matrix | float = 0.0
    x_ohm: Matrix | float = 0.0
    b_us: Matrix | float = 0.0
    length_km: float | None = None
    rating_a: float | None = None
    is_switch: bool = False
    closed: bool = True
    open1: tuple[int, ...] = ()
    open2: tuple[int, ...] = ()

    def __post_init__(self) -> None:
        if not len(self.nodes2):
            object.__setattr__(self, "nodes2", self.nodes1)
        _normalise(self, len(self.nodes1), "r_ohm", "x_ohm", "b_us")


@dataclass(frozen=True, kw_only=True, slots=True)
class Reactor(Element):
    """An impedance. Without `bus2` it is a shunt, to `nodes2` of its own bus or else to the ground."""

    _class: ClassVar[str] = "reactor"

    bus1: str
    bus2: str | None = None
    nodes1: Nodes = (1, 2, 3)
    nodes2: Nodes = ()
    r_ohm: Matrix | float = 0.0
    x_ohm: Matrix | float = 0.0
    closed: bool = True

    def __post_init__(self) -> None:
        _default_far_end(self)
        _normalise(self, len(self.nodes1), "r_ohm", "x_ohm")


@dataclass(frozen=True, kw_only=True, slots=True)
class Capacitor(Element):
    """A bank of equal units, unit k lying between nodes1[k] and nodes2[k], with `unit_kv` across each.

    Without `bus2` it is a shunt: grounded wye by default, delta with `nodes2=(2, 3, 1)`, floating with `(4, 4, 4)`.
    """

    _class: ClassVar[str] = "capacitor"

    bus1: str
    q_kvar: float
    unit_kv: float
    bus2: str | None = None
    nodes1: Nodes = (1, 2, 3)
    nodes2: Nodes = ()
    r_ohm: float = 0.0
    closed: bool = True

    def __post_init__(self) -> None:
        _default_far_end(self)
        _normalise(self)


def _default_far_end(element: Reactor | Capacitor) -> None:
    if not len(element.nodes2):
        object.__setattr__(element, "nodes2", element.nodes1 if element.bus2 else (0,) * len(element.nodes1))


@dataclass(frozen=True, kw_only=True, slots=True)
class Winding:
    """One side of a transformer. `kv` is line to line, or across the winding on a single-phase unit.

    `nodes` has the phases and then the wye's neutral, which is the ground if left out. A single-phase winding lies
    between its two nodes, so a centre tap is the pair (1, 0) and (0, 2). Impedances are in per cent of the first
    winding's rating.
    """

    bus: str
    kv: float
    kva: float
    nodes: Nodes = (1, 2, 3)
    connection: Literal["wye", "delta"] = "wye"
    r_pct: float = 0.2
    tap_pu: float = 1.0
    min_tap_pu: float = 0.9
    max_tap_pu: float = 1.1
    tap_steps: int = 32
    r_neutral_ohm: float | None = None
    x_neutral_ohm: float = 0.0

    def __post_init__(self) -> None:
        _normalise(self)


@dataclass(frozen=True, kw_only=True, slots=True)
class Transformer(Element):
    """A transformer or a regulator: one with a `regulated_winding`, counted from 1.

    `x_pct` has the short-circuit reactances of winding pairs 1-2, 1-3, …, 2-3, …. Across a delta-wye unit the low
    side lags by 30°, or leads if `low_side_leads`. `antifloat_ppm` is a tiny shunt that gives an ungrounded section a
    voltage to the ground.
    """

    _class: ClassVar[str] = "transformer"

    windings: tuple[Winding, ...]
    x_pct: tuple[float, ...]
    phases: int = 3
    no_load_loss_pct: float = 0.0
    magnetising_pct: float = 0.0
    antifloat_ppm: float = 1.0
    low_side_leads: bool = False
    regulated_winding: int | None = None
    rating_kva: float | None = None
    closed: bool = True

    @property
    def _tapped(self) -> int:
        """The index of the winding that a tap position refers to."""
        return (self.regulated_winding or 2) - 1


@dataclass(frozen=True, kw_only=True, slots=True)
class Device(Element):
    """Power shared equally among two-terminal legs.

    A wye has a leg from each node to `neutral`. A delta has one leg if it has two nodes and three if it has three; an
    open delta lacks the third. `leg_kv` is the rated voltage across one leg, by default what the bus's base implies.
    """

    bus: str
    p_kw: float
    q_kvar: float = 0.0
    nodes: Nodes = (1, 2, 3)
    connection: Connection = "wye"
    neutral: int = 0
    leg_kv: float | None = None
    model: VoltageModel = "constant_power"
    shape: str | None = None

    @property
    def _legs(self) -> list[tuple[int, int]]:
        if self.connection == "wye":
            return [(node, self.neutral) for node in self.nodes]
        closing = [(self.nodes[-1], self.nodes[0])] if self.connection == "delta" and len(self.nodes) > 2 else []
        return [*zip(self.nodes, self.nodes[1:], strict=False), *closing]


@dataclass(frozen=True, kw_only=True, slots=True)
class Load(Device):
    """A consumer. Outside `v_min_pu` to `v_max_pu` it behaves as an impedance, as in OpenDSS.

    `exponents` (P, Q) serve the exponential model. `zip_p` and `zip_q` are the impedance, current and power shares of
    the ZIP model, which drops out below `cutoff_pu`.
    """

    _class: ClassVar[str] = "load"

    v_min_pu: float = 0.95
    v_max_pu: float = 1.05
    v_low_pu: float = 0.5
    exponents: tuple[float, ...] = (1.0, 2.0)
    zip_p: tuple[float, ...] = (0.0, 0.0, 1.0)
    zip_q: tuple[float, ...] = (0.0, 0.0, 1.0)
    cutoff_pu: float = 0.0


@dataclass(frozen=True, kw_only=True, slots=True)
class Generator(Device):
    """A generator, PV system or battery, positive when producing.

    With `v_set_pu` it holds the mean voltage of its legs there, within its reactive limits.
    """

    kind: Literal["generator", "pvsystem", "storage"] = "generator"
    rating_kva: float | None = None
    v_min_pu: float = 0.9
    v_max_pu: float = 1.1
    v_set_pu: float | None = None
    q_min_kvar: float | None = None
    q_max_kvar: float | None = None

    @property
    def id(self) -> str:
        return f"{self.kind}.{self.name}".lower()


@dataclass(frozen=True, kw_only=True, slots=True)
class Shape(Element):
    """A day of multipliers for a device's power, in equal slots from midnight. `q` defaults to `p`."""

    _class: ClassVar[str] = "loadshape"

    p: tuple[float, ...] = field(repr=False)
    q: tuple[float, ...] = field(default=(), repr=False)


Branch = Line | Reactor | Capacitor | Transformer
