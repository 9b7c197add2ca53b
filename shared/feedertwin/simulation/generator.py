"""Seeded, realistic, unbalanced feeders of any size."""

import math
from numbers import Integral
from typing import Any

import numpy as np

from feedertwin.errors import InputError
from feedertwin.network.elements import Bus, Capacitor, Line, Nodes, Source, Transformer, Winding
from feedertwin.network.feeder import Feeder
from feedertwin.numerics.arrays import Complexes, Floats, Ints, ints
from feedertwin.simulation.premises import Premises, pole_name
from feedertwin.simulation.streets import ABC, Streets

_LEAST_NODES, _MOST_NODES = 30, 1_000_000
_LEVELS = ((6_000, 12.47), (20_000, 24.94), (_MOST_NODES, 34.5))  # up to so many nodes, this many kV
_MOST_HEAD_A = 420.0
_SOURCE_PU, _TAP_STEP = 1.025, 0.00625
_SUBSTATION = "substation"

# Overhead conductors, as ohms per km of one phase and amperes.
_RESISTANCES, _RATINGS_A = np.array([1.05, 0.70, 0.37, 0.19, 0.116]), np.array([180.0, 230.0, 340.0, 530.0, 730.0])
# What a crossarm and the return through earth and neutral add, per km: ohms, and microsiemens.
_GEOMETRY = 0.097 + 1j * np.array([[0.660, 0.312, 0.263], [0.312, 0.675, 0.239], [0.263, 0.239, 0.668]])
_CHARGING = np.array([[3.9, -1.2, -0.8], [-1.2, 3.7, -0.5], [-0.8, -0.5, 3.5]])
_ROTATION = np.exp(-2j * np.pi * np.arange(3) / 3)


def synthetic_feeder(nodes: int, *, seed: int, name: str | None = None, plain: bool = False) -> Feeder:
    """A radial feeder of `nodes` nodes, or up to two fewer, with healthy voltages. One seed always gives the same one.

    Its breaker is `line.head`, its switches `line.sw1`…, its open tie `line.tie`, its regulators `transformer.reg1`…,
    its capacitors `capacitor.cap1`… and its declared plants `generator.dg1`…. Coordinates are in metres.
    A `plain` feeder has only what sequence-based tools can also represent: transposed three-phase lines, three-phase
    transformers, and constant-power wye loads.
    """
    if not isinstance(nodes, Integral) or not _LEAST_NODES <= nodes <= _MOST_NODES:
        raise InputError(f"a synthetic feeder has from {_LEAST_NODES} to {_MOST_NODES:,} nodes, not {nodes!r}")
    if not isinstance(seed, Integral) or seed < 0:
        raise InputError(f"the seed must be a whole number that is not negative, not {seed!r}")
    rng = np.random.default_rng([seed, nodes])
    kv = next(kv for most, kv in _LEVELS if nodes <= most)
    streets = Streets.draw(max(7, round(nodes * (0.16 if plain else 0.24))), rng)
    phases = [ABC] * len(streets) if plain else streets.phases(rng)
    premises = _populate(streets, phases, nodes - 3 - sum(map(len, phases)), kv, rng, plain)
    primary = _Primary(streets, phases, premises.demand_kva, kv, rng, plain)

    metres = 1e3 * primary.block_km * streets.place
    places = [(_SUBSTATION, kv / math.sqrt(3), -0.5 * metres[streets.trunk[1]])]
    places += [(pole_name(pole), kv / math.sqrt(3), at) for pole, at in enumerate(metres.tolist())]
    places += [(bus, base_kv, metres[pole] + offset) for bus, base_kv, pole, offset in premises.buses]
    x_ohm = 0.02 * kv**2 / (abs(premises.demand_kva.sum()) / 1e3)  # a fault draws fifty times the load
    return Feeder(
        name=name or f"synthetic_{nodes}_{seed}",
        sources=(Source("source", bus=_SUBSTATION, kv=kv, v_pu=_SOURCE_PU, r_ohm=x_ohm / 10, x_ohm=x_ohm),),
        buses=tuple(
            Bus(bus, base_kv_ln=base_kv, x=round(float(at.real), 1), y=round(float(at.imag), 1))
            for bus, base_kv, at in places
        ),
        lines=(*primary.lines(), *premises.drops),
        transformers=(*primary.regulators(), *premises.transformers),
        capacitors=primary.capacitors,
        loads=tuple(premises.loads),
        generators=tuple(premises.generators),
    )


def _populate(
    streets: Streets, phases: list[Nodes], n_nodes: int, kv: float, rng: np.random.Generator, plain: bool
) -> Premises:
    most_kw = math.sqrt(3) * kv * _MOST_HEAD_A
    premises = Premises(phases, kv, min(rng.uniform(2.5, 4.0), 2.2 * most_kw / max(n_nodes, 1)), rng, plain=plain)
    premises.fill(n_nodes)
    missing_kw = rng.uniform(2000, 3500) - premises.demand_kva.real.sum()
    if missing_kw > 200:
        premises.add_spot_loads(missing_kw)
    total_kw = premises.demand_kva.real.sum()
    mains = [pole for pole in range(2, len(streets)) if phases[pole] == ABC]
    for pole in rng.permutation(mains)[: 2 if len(streets) < 50 else 3].tolist():
        premises.add_plant(pole, total_kw * rng.uniform(0.03, 0.07))
    return premises


class _Primary:
    """Sizes the conductors for their load, and then the map, so that the voltage drop is what a planner would allow.

    Arrays are by pole, for the span that feeds it. The regulator and each switch take the place of a span.
    """

    def __init__(
        self, streets: Streets, phases: list[Nodes], kva: Complexes, kv: float, rng: np.random.Generator, plain: bool
    ) -> None:
        self._streets, self._phases, self._kv, self._plain = streets, phases, kv, plain
        self._regulated = int(streets.trunk[max(1, round(len(streets.trunk) * rng.uniform(0.2, 0.4)))])
        self._mains = ints([pole for pole in range(1, len(streets)) if phases[pole] == ABC and pole != self._regulated])
        kva = kva.copy()
        self.capacitors = self._compensate(kva, rng)
        self._flow_kva = streets.behind(kva)
        amperes = (self._flow_kva / (kv / math.sqrt(3))).conj() * _ROTATION
        # The trunk is sized to carry its neighbour's load too, through the tie.
        needed = 1.6 * np.abs(amperes).max(axis=1)
        needed[streets.trunk] = np.maximum(needed[streets.trunk], needed[0] / 2)
        self._conductor = np.minimum(np.searchsorted(_RATINGS_A, needed), len(_RATINGS_A) - 1)
        self._switches = self._sectionalise(rng)

        self._ohm_per_km = _RESISTANCES[:, None, None] * np.eye(3) + (_transposed(_GEOMETRY) if plain else _GEOMETRY)
        span = streets.span
        span[[self._regulated, *self._switches]] = 0.0
        volts = np.einsum("pij,pj->pi", self._ohm_per_km[self._conductor], amperes) * span[:, None]
        drop = streets.along((volts / _ROTATION).real / (1e3 * kv / math.sqrt(3)))
        # On a small model a span stands for many, and may be long.
        longest_km = np.clip(4 / math.sqrt(len(streets)), 0.1, 0.8)
        self.block_km = float(min(rng.uniform(0.025, 0.035) / np.abs(drop).max(), longest_km))
        self._drop_pu: Floats = drop * self.block_km

    def _compensate(self, kva: Complexes, rng: np.random.Generator) -> tuple[Capacitor, ...]:
        """Banks on the trunk that supply about half of the reactive load. They are taken off `kva`."""
        trunk = self._streets.trunk[len(self._streets.trunk) // 3 :]
        poles = np.sort(rng.permutation(trunk)[: min(2 + len(kva) // 1000, 6)]).tolist()
        kvar = 150.0 * max(round(0.45 * kva.imag.sum() / len(poles) / 150), 1)
        kva[poles] -= 1j * kvar / 3
        return tuple(
            Capacitor(f"cap{number}", bus1=pole_name(pole), q_kvar=kvar, unit_kv=self._kv / math.sqrt(3))
            for number, pole in enumerate(poles, 1)
        )

    def _sectionalise(self, rng: np.random.Generator) -> list[int]:
        """The first switch is on the trunk, so that the tie can supply what it cuts off."""
        trunk = self._streets.trunk
        on_trunk = trunk[np.isin(trunk, self._mains)]
        first = int(on_trunk[round((len(on_trunk) - 1) * rng.uniform(0.55, 0.75))])
        others: Ints = self._mains[self._mains != first]
        weight = np.abs(self._flow_kva[others].sum(axis=1)) + 1e-3
        count = min(round(math.sqrt(len(self._streets)) / 5), len(others) // 4)
        return [first, *sorted(rng.choice(others, count, replace=False, p=weight / weight.sum()).tolist())]

    def lines(self) -> list[Line]:
        streets, km = self._streets, self._streets.span * self.block_km
        found = [self._switch("head", _SUBSTATION, 0)]
        numbers = {pole: number for number, pole in enumerate(self._switches, 1)}
        for pole, parent in enumerate(streets.parent[1:].tolist(), 1):
            if pole in numbers:
                found.append(self._switch(f"sw{numbers[pole]}", pole_name(parent), pole))
            elif pole != self._regulated:
                found.append(self._line(f"l{pole}", parent, pole, float(km[pole])))
        # From the trunk's end to the nearest main ahead of the first switch.
        end = int(streets.trunk[-1])
        cut_off = streets.along(ints(np.arange(len(streets)) == self._switches[0])) > 0
        supplied = ints([pole for pole in (0, self._regulated, *self._mains) if not cut_off[pole]])
        apart = np.abs(streets.place[supplied] - streets.place[end]) * self.block_km
        near = int(supplied[apart.argmin()])
        return [*found, self._line("tie", near, end, float(apart.min()), is_switch=True, closed=False)]

    def _line(self, name: str, near: int, far: int, km: float, **switching: Any) -> Line:
        nodes, conductor = self._phases[far], self._conductor[far]
        wires = np.ix_(ints(nodes) - 1, ints(nodes) - 1)
        z: Any = self._ohm_per_km[conductor][wires] * km
        b: Any = (_transposed(_CHARGING) if self._plain else _CHARGING)[wires] * km
        wire = {"r_ohm": z.real, "x_ohm": z.imag, "b_us": b, "length_km": km, "rating_a": float(_RATINGS_A[conductor])}
        return Line(name, bus1=pole_name(near), bus2=pole_name(far), nodes1=nodes, **wire, **switching)

    def _switch(self, name: str, bus: str, pole: int) -> Line:
        rating_a = float(_RATINGS_A[self._conductor[pole]])
        # Tools that work on admittances alone cannot take a near-perfect conductor.
        ohm = 0.04 if self._plain else 1e-3
        return Line(name, bus1=bus, bus2=pole_name(pole), r_ohm=ohm, x_ohm=ohm, rating_a=rating_a, is_switch=True)

    def regulators(self) -> list[Transformer]:
        """One unit for each phase, or one for all three, tapped to win back the drop ahead of it."""
        pole, found = self._regulated, []
        for number, nodes in enumerate([ABC] if self._plain else [(1,), (2,), (3,)], 1):
            steps = round(float(self._drop_pu[pole, ints(nodes) - 1].mean()) / _TAP_STEP)
            kv = self._kv if self._plain else self._kv / math.sqrt(3)
            kva = float(round(len(nodes) * self._kv / math.sqrt(3) * _RATINGS_A[self._conductor[pole]]))
            windings = tuple(
                Winding(bus=pole_name(at), nodes=nodes, kv=kv, kva=kva, r_pct=0.01, tap_pu=1 + tap * _TAP_STEP)
                for at, tap in ((int(self._streets.parent[pole]), 0), (pole, steps))
            )
            unit: dict[str, Any] = {"windings": windings, "x_pct": (0.1,), "rating_kva": kva}
            found.append(Transformer(f"reg{number}", phases=len(nodes), regulated_winding=2, **unit))
        return found


def _transposed(matrix: Any) -> Any:
    own = np.trace(matrix) / 3
    mutual = (matrix.sum() - 3 * own) / 6
    return mutual + (own - mutual) * np.eye(3)
