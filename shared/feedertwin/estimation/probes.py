"""What meters measure, h, and its derivatives.

A row of h is a sum of *terms*. A term has two *probes*, a voltage U and a current I, each a linear combination of the
unknowns x and the legs' currents. Every kind of meter then has the derivative dh = Σ Re(a dU + b dI).
"""

import math
from dataclasses import dataclass, field

import numpy as np

from feedertwin.network.jacobian import LegJacobian
from feedertwin.network.network import Circuit, Network
from feedertwin.network.nodes import GROUND
from feedertwin.numerics.arrays import Complexes, Floats, Index, Ints, expand, index, ints, owners, row_pointers
from feedertwin.numerics.jit import kernel

# ACROSS is the part of a change in I that is at right angles to I: see `Tableau.variances`.
V, V_ANGLE, I_SIZE, I_ANGLE, P, Q, ACROSS = range(7)
KIND_CODES = {"v": V, "v_angle": V_ANGLE, "i": I_SIZE, "i_angle": I_ANGLE, "p": P, "q": Q}

_NOTHING_PU = 1e-11


@dataclass(frozen=True, slots=True)
class Term:
    """U = gain · (head − tail). I is the current into a branch's slot, or a signed sum of legs' currents."""

    head: int
    tail: int = GROUND
    slot: int = -1
    legs: tuple[tuple[int, float], ...] = ()
    gain: float = 1.0


@dataclass(frozen=True, eq=False)
class Probes:
    """Probe 2t is the voltage of term t, and 2t + 1 its current."""

    network: Network = field(repr=False)
    kind: Ints  # by row
    term_start: Index
    term_slot: Ints
    start: Index  # by probe
    column: Index  # an unknown, or a leg counted on from the last unknown
    weight: Floats
    flow: Ints  # the entry of F that multiplies the weight, or -1

    @classmethod
    def build(cls, network: Network, rows: list[tuple[int, list[Term]]]) -> "Probes":
        terms = [term for _, found in rows for term in found]
        fixed = [(2 * t, term.head, term.gain) for t, term in enumerate(terms)]
        fixed += [(2 * t, term.tail, -term.gain) for t, term in enumerate(terms) if term.tail != GROUND]
        fixed += [(2 * t + 1, network.size + leg, sign) for t, term in enumerate(terms) for leg, sign in term.legs]
        slots = ints([term.slot for term in terms])
        on_branch = np.flatnonzero(slots >= 0)
        which, flow = expand(network.ports.f_start, slots[on_branch])
        given = np.array(fixed, dtype=float).reshape(-1, 3).T
        probe = np.concatenate([ints(given[0]), 2 * on_branch[which] + 1])
        order = np.argsort(probe, kind="stable")
        return cls(
            network,
            kind=ints([kind for kind, _ in rows]),
            term_start=index(np.cumsum([0, *(len(found) for _, found in rows)])),
            term_slot=slots,
            start=index(row_pointers(probe[order], 2 * len(terms))),
            column=index(np.concatenate([ints(given[1]), network.ports.f_column[flow]])[order]),
            weight=np.concatenate([given[2], np.ones(len(flow))])[order],
            flow=np.concatenate([np.full(len(fixed), -1), flow])[order],
        )

    def __len__(self) -> int:
        return len(self.kind)

    @property
    def term_row(self) -> Ints:
        return owners(self.term_start)

    def coefficients(self, circuit: Circuit) -> Complexes:
        return np.asarray(self.weight * np.where(self.flow >= 0, circuit.flows[self.flow], 1.0))

    def measure(self, coefficients: Complexes, x: Complexes, leg_current: Complexes) -> tuple[Floats, Complexes]:
        """h, and the gradient (a, b) by probe."""
        h, gradient = np.empty(len(self.kind)), np.empty(len(self.start) - 1, complex)
        _measure(self.kind, self.term_start, self.start, self.column, coefficients, x, leg_current, h, gradient)
        return h, gradient


@dataclass(frozen=True, eq=False)
class MeterJacobian:
    """∂h/∂w as entries on a fixed pattern, with repeats, sorted by row."""

    rows: Index
    columns: Index
    probe: Index
    entry: Index  # of the probes
    through: Index  # 0 and 1 for the real and imaginary part of an unknown; from 2 on, an entry of the legs' Jacobian

    @classmethod
    def build(cls, probes: Probes, legs: LegJacobian) -> "MeterJacobian":
        n = probes.network.size
        direct, by_leg = np.flatnonzero(probes.column < n), np.flatnonzero(probes.column >= n)
        which, inner = expand(legs.start, ints(probes.column[by_leg]) - n)
        entry = np.concatenate([direct, direct, by_leg[which]])
        unknown = 2 * ints(probes.column[direct])
        columns = np.concatenate([unknown, unknown + 1, legs.column[inner]])
        through = np.concatenate([0 * direct, 0 * direct + 1, inner + 2])
        order = np.argsort(entry, kind="stable")
        probe = owners(probes.start)[entry[order]]
        rows = probes.term_row[probe // 2]
        return cls(index(rows), index(columns[order]), index(probe), index(entry[order]), index(through[order]))

    def values(self, coefficients: Complexes, gradient: Complexes, leg_entries: Complexes) -> Floats:
        out = np.empty(len(self.rows))
        _entries(self.probe, self.entry, self.through, coefficients, gradient, leg_entries, out)
        return out


@kernel
def _measure(
    kind: Ints,
    term_start: Index,
    start: Index,
    column: Index,
    coefficients: Complexes,
    x: Complexes,
    leg_current: Complexes,
    h: Floats,
    gradient: Complexes,
) -> None:
    n = len(x)
    for probe in range(len(gradient)):
        total = 0j
        for e in range(start[probe], start[probe + 1]):
            total += coefficients[e] * (x[column[e]] if column[e] < n else leg_current[column[e] - n])
        gradient[probe] = total
    for row in range(len(kind)):
        k, value = kind[row], 0.0
        for term in range(term_start[row], term_start[row + 1]):
            u, i = gradient[2 * term], gradient[2 * term + 1]
            a = b = 0j
            if k == P:
                value += u.real * i.real + u.imag * i.imag
                a, b = i.conjugate(), u.conjugate()
            elif k == Q:
                value += u.imag * i.real - u.real * i.imag
                a, b = complex(-i.imag, -i.real), complex(u.imag, u.real)
            else:
                phasor = u if k <= V_ANGLE else i
                size = math.sqrt(phasor.real**2 + phasor.imag**2)
                # A current of zero has no direction of its own, so it borrows the voltage's.
                lead = phasor if size > _NOTHING_PU else u
                length = math.sqrt(lead.real**2 + lead.imag**2)
                slope = lead.conjugate() * (1.0 / length if length > _NOTHING_PU else 0.0)
                if k == ACROSS:
                    slope *= -1j
                elif k == V or k == I_SIZE:  # noqa: SIM109
                    value += size
                else:
                    value += math.atan2(phasor.imag, phasor.real)
                    slope *= -1j * (1.0 / size if size > _NOTHING_PU else 0.0)
                a, b = (slope, 0j) if k <= V_ANGLE else (0j, slope)
            gradient[2 * term], gradient[2 * term + 1] = a, b
        h[row] = value


@kernel
def _entries(
    probe: Index,
    entry: Index,
    through: Index,
    coefficients: Complexes,
    gradient: Complexes,
    legs: Complexes,
    out: Floats,
) -> None:
    for e in range(len(out)):
        slope = gradient[probe[e]] * coefficients[entry[e]]
        if through[e] >= 2:
            out[e] = (slope * legs[through[e] - 2]).real
        else:
            out[e] = -slope.imag if through[e] else slope.real
