"""Ports of transformers.

Each phase is a core. Winding w sees e_w = (v_from − v_to) / (V_w · tap_w), and the core's ports are e₁ − e_w, with the
inverse of the short-circuit impedance matrix between them. Where the magnetising branch and the anti-float shunts sit,
and which way a delta turns, follow OpenDSS, so that imported models give its voltages.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from itertools import combinations

import numpy as np

from feedertwin.network.elements import Transformer, Winding
from feedertwin.network.nodes import GROUND, NodeIndex
from feedertwin.network.ports import PortsBuilder
from feedertwin.numerics.arrays import Bools, Complexes, Ints, ints

_LEAST_PU = 1e-7  # an ideal transformer gets this reactance
_LEAST_PPM = 1e-3
_SOLID_GROUND_S = 1e6


@dataclass(frozen=True, eq=False)
class CoreGroup:
    """G transformers of p phases and w windings."""

    branch: Ints  # [G]
    ends: Ints  # [G, p, w, 2] nodes
    core_at: Ints
    core_y: Complexes  # [G, p, entries]
    shunt_at: Ints
    shunt_y: Complexes  # [G, w, p + 1]
    earthed: Ints  # [G, w] the neutral's node where an impedance grounds it, else GROUND

    def fill(self, y: Complexes, closed: Bools) -> None:
        """Write the group's entries of Y. A dead core touches only dead nodes, so it needs no care."""
        y[self.core_at] = self.core_y * closed[self.branch, None, None]
        y[self.shunt_at] = self.shunt_y * closed[self.branch, None, None]


def core_groups(
    transformers: list[tuple[int, Transformer]],
    first_tap: Ints,
    nodes: NodeIndex,
    base_va: float,
    builder: PortsBuilder,
) -> Iterator[CoreGroup]:
    """Declare the ports of these (number, element) pairs. `first_tap` gives each branch's first winding."""
    by_shape: dict[tuple[int, int], list[tuple[int, Transformer]]] = {}
    for number, transformer in transformers:
        by_shape.setdefault((transformer.phases, len(transformer.windings)), []).append((number, transformer))
    for (p, w), members in by_shape.items():
        branch, units = ints([number for number, _ in members]), [unit for _, unit in members]
        count = len(units)
        buses = nodes.buses([winding.bus for unit in units for winding in unit.windings]).reshape(count, w)
        conductors = ints([[(*winding.nodes, 0)[: p + 1] for winding in unit.windings] for unit in units])
        terminals = nodes.find(buses[..., None], conductors)  # [G, w, p + 1]
        coils = ints([_coils(unit) for unit in units])  # [G, p, w, 2] conductors
        ends = terminals[np.arange(count)[:, None, None, None], np.arange(w)[:, None], coils]
        volts = np.array([[winding_volts(unit, winding) for winding in unit.windings] for unit in units])
        ratio = nodes.bus_base_v[buses] / volts
        rating = np.array([1e3 * unit.windings[0].kva / p / base_va for unit in units])

        leakage, magnetising = builder.new(count, p, w - 1), builder.new(count, p, 1)
        for ports, windings, sign in ((leakage, [0], 1), (leakage, range(1, w), -1), (magnetising, [1], 1)):
            on = ints(windings)
            builder.connect(
                ports[..., None],
                ends[:, :, on],
                sign * ratio[:, None, on, None] * np.array([1.0, -1.0]),
                branch[:, None, None, None],
                on[:, None] + 1,
                (first_tap[branch, None] + on)[:, None, :, None],
            )
        core_at = np.concatenate(
            [builder.couple_all(leakage).reshape(count, p, -1), builder.couple(magnetising, magnetising)], axis=2
        )
        no_load = np.array([complex(unit.no_load_loss_pct, -unit.magnetising_pct) / 100 for unit in units])
        short_circuit = np.linalg.inv(np.array([_short_circuit(unit) for unit in units]))
        core_y = np.column_stack([short_circuit.reshape(count, -1), no_load]) * rating[:, None]

        shunts = builder.new(count, w, p + 1)
        builder.connect(shunts, terminals, 1.0, branch[:, None, None], np.arange(1, w + 1)[:, None])
        siemens = np.array([_shunts(unit, coil) for unit, coil in zip(units, coils.tolist(), strict=True)])
        shunt_y = siemens * (nodes.bus_base_v[buses] ** 2 / base_va)[..., None] * (terminals != GROUND)
        earths = [[w.connection == "wye" and w.r_neutral_ohm is not None for w in unit.windings] for unit in units]
        earthed = np.where(earths, terminals[..., p], GROUND)
        yield CoreGroup(branch, ends, core_at, core_y[:, None], builder.couple(shunts, shunts), shunt_y, earthed)


def winding_volts(transformer: Transformer, winding: Winding) -> float:
    """The rated voltage across one coil."""
    return 1e3 * winding.kv / (math.sqrt(3) if winding.connection == "wye" and transformer.phases > 1 else 1.0)


def _coils(transformer: Transformer) -> list[list[tuple[int, int]]]:
    """For each phase and winding, the two conductors that the coil lies between."""
    p = transformer.phases
    first, second = transformer.windings[:2]
    high = first if first.kv >= second.kv else second
    backwards = first.connection != second.connection and (high.connection == "delta") != transformer.low_side_leads

    def far(phase: int, winding: Winding) -> int:
        if p == 1 or winding.connection == "wye":
            return p
        return (phase + (-1 if backwards else 1)) % max(p, 3)

    return [[(phase, far(phase, winding)) for winding in transformer.windings] for phase in range(p)]


def _short_circuit(transformer: Transformer) -> Complexes:
    """Z[i, j] = (z₁ᵢ + z₁ⱼ − zᵢⱼ) / 2 for windings i, j > 1, in per unit of the first winding."""
    n = len(transformer.windings)
    z = np.zeros((n, n), complex)
    for (i, j), x in zip(combinations(range(n), 2), transformer.x_pct, strict=True):
        pair = complex(transformer.windings[i].r_pct + transformer.windings[j].r_pct, x) / 100
        z[i, j] = z[j, i] = pair if abs(pair) > _LEAST_PU else 1j * _LEAST_PU
    return np.asarray((z[0, 1:, None] + z[0, None, 1:] - z[1:, 1:]) / 2)


def _shunts(transformer: Transformer, coils: list[list[list[int]]]) -> list[list[complex]]:
    """Siemens from each winding's conductors to the ground: anti-float shunts and neutral grounding."""
    p = transformer.phases
    ppm = transformer.antifloat_ppm or _LEAST_PPM
    shunts = []
    for w, winding in enumerate(transformer.windings):
        each = -0.5e-3j * ppm * transformer.windings[0].kva / p / winding_volts(transformer, winding) ** 2
        row = [0j] * (p + 1)
        for phase in coils:
            for conductor in phase[w]:
                row[conductor] += each
        if winding.connection == "wye" and winding.r_neutral_ohm is None:
            row[p] += each
        elif winding.connection == "wye":
            ohm = complex(winding.r_neutral_ohm or 0.0, winding.x_neutral_ohm)
            row[p] += 1 / ohm if ohm else _SOLID_GROUND_S
        shunts.append(row)
    return shunts
