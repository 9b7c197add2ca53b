"""The real Jacobian of Kirchhoff's laws, as entries on a fixed pattern.

Complex unknown or equation k takes real places 2k and 2k + 1. Parameters θ, which move the legs' powers as
s = s₀ + Lθ, follow the unknowns.
"""

from dataclasses import dataclass

import numpy as np

from feedertwin.network.legs import EMF
from feedertwin.network.network import Circuit, Network
from feedertwin.network.nodes import GROUND
from feedertwin.numerics.arrays import Complexes, Floats, Index, Ints, Values, index, ints, row_pointers
from feedertwin.numerics.jit import kernel

_BY_VOLTAGE, _BY_POWER = 0, 2


def linear_pattern(network: Network) -> tuple[Ints, Ints]:
    rows, columns = network.pattern()
    return ints(2 * rows[:, None] + [0, 0, 1, 1]).ravel(), ints(2 * columns[:, None] + [0, 1, 0, 1]).ravel()


def kirchhoff_values(circuit: Circuit, legs: "LegJacobian", leg_entries: Complexes, spare: int = 0) -> Floats:
    """The entries of `linear_pattern`, then those of the legs' `rows` and `columns`, and room for `spare` more."""
    out = np.empty(4 * (len(circuit.flows) + len(circuit.diagonal)) + len(legs.part) + spare)
    _kirchhoff(circuit.flows, circuit.diagonal, legs.part, legs.sign, leg_entries.view(np.float64), out)
    return out


@dataclass(frozen=True, eq=False)
class LegJacobian:
    """∂i/∂w for every leg current i and real variable w, in compressed rows by leg."""

    start: Ints
    leg: Index
    column: Index
    through: Index  # whether the variable acts through the leg's voltage or through its power
    unit_moves: Complexes  # ∂u/∂w; for parameters, whose ∂s/∂w is an entry of L, it is left at 0
    loading_at: Ints  # where the entries of L are

    # The same entries in Kirchhoff's equations: ± a real or imaginary part.
    rows: Index
    part: Index
    sign: Values

    @classmethod
    def build(cls, network: Network, loading_leg: Ints, loading_column: Ints) -> "LegJacobian":
        legs = network.legs
        heads = np.flatnonzero(legs.law != EMF)
        tails = np.flatnonzero(legs.tail != GROUND)
        leg = np.concatenate([np.repeat(heads, 2), np.repeat(tails, 2), loading_leg])
        nodes = np.concatenate([legs.head[heads], legs.tail[tails]])
        column = np.concatenate([(2 * nodes[:, None] + [0, 1]).ravel(), loading_column])
        moves = np.concatenate([np.tile([1, 1j], len(heads)), np.tile([-1, -1j], len(tails)), 0j * loading_leg])
        through = np.where(np.arange(len(leg)) < 2 * len(nodes), _BY_VOLTAGE, _BY_POWER)
        order = np.argsort(leg, kind="stable")
        leg = leg[order]

        at_tail = np.flatnonzero(legs.tail[leg] != GROUND)
        entry = np.concatenate([np.arange(len(leg)), at_tail])
        node = np.concatenate([legs.head[leg], legs.tail[leg[at_tail]]])
        return cls(
            *(row_pointers(leg, len(legs.head)), index(leg), index(column[order]), index(through[order]), moves[order]),
            loading_at=ints(np.argsort(order)[2 * len(nodes) :]),
            rows=index((2 * node[:, None] + [0, 1]).ravel()),
            part=index((2 * entry[:, None] + [0, 1]).ravel()),
            sign=np.repeat(np.array([1, -1], np.int8), [2 * len(leg), 2 * len(at_tail)]),
        )

    @property
    def columns(self) -> Ints:
        return ints(self.column[self.part // 2])

    def moves(self, loading: Complexes) -> Complexes:
        moves = self.unit_moves.copy()
        moves[self.loading_at] = loading
        return moves

    def evaluate(self, moves: Complexes, slopes: Complexes, out: Complexes) -> None:
        _chain(self.leg, self.through, moves, slopes, out)


@kernel
def _kirchhoff(flows: Complexes, diagonal: Floats, part: Index, sign: Values, parts: Floats, out: Floats) -> None:
    """G + jB becomes [[G, −B], [B, G]]."""
    at = 0
    for entry in flows:
        out[at], out[at + 1], out[at + 2], out[at + 3] = entry.real, -entry.imag, entry.imag, entry.real
        at += 4
    for own in diagonal:
        out[at], out[at + 1], out[at + 2], out[at + 3] = own, 0.0, 0.0, own
        at += 4
    for e in range(len(part)):
        out[at + e] = sign[e] * parts[part[e]]


@kernel
def _chain(leg: Index, through: Index, moves: Complexes, slopes: Complexes, out: Complexes) -> None:
    for e in range(len(leg)):
        first, second, move = slopes[leg[e], through[e]], slopes[leg[e], through[e] + 1], moves[e]
        out[e] = complex(
            first.real * move.real + second.real * move.imag, first.imag * move.real + second.imag * move.imag
        )
