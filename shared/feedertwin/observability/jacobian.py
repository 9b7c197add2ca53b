"""The real Jacobian at the flat start.

Its columns are the real and imaginary part of each unknown, then each leg's P and Q (a source's leg has only its
magnitude, in the place of P), and last the synchrophasors' offset.
"""

from functools import cached_property

import numpy as np
from scipy import sparse

from feedertwin.estimation.probes import I_ANGLE, I_SIZE, V_ANGLE, P, Probes, Q, V
from feedertwin.network.state import LIVE_PU
from feedertwin.numerics.arrays import Bools, Complexes, Floats, Ints, ints, owners
from feedertwin.numerics.sparse import Sparse, matrix
from feedertwin.observability.flat import FlatStart

_NO_CURRENT = 1e-9


class FlatJacobian:
    def __init__(self, flat: FlatStart, fixed: Bools) -> None:
        """`fixed` [2, legs] marks the P and Q that are declared, and so are not unknown."""
        self.flat = flat
        self.first_leg, self.offset = 2 * flat.size, 2 * flat.width
        self.width = self.offset + 1
        free = ~fixed & (flat.leg_direction != 0)
        free[1, flat.network.legs.n_device_legs :] = False
        self.free = free
        moves = np.append(np.tile([1, 1j], flat.size), (free * flat.leg_direction * [[1], [-1j]]).T)
        columns = np.flatnonzero(moves)
        self._moves = matrix(moves[columns], columns // 2, columns, (flat.width, self.width))

    @cached_property
    def rank(self) -> Ints:
        """By column, its turn in the elimination."""
        flat = self.flat
        return np.append(np.append(flat.rank, flat.leg_rank).repeat(2), len(flat.network.bus_rank))

    def kirchhoff(self) -> Sparse:
        equations = sparse.hstack([self.flat.m, self.flat.incidence]) @ self._moves
        return sparse.vstack([equations.real, equations.imag], format="csr")

    def changes(self, vectors: Floats) -> Complexes:
        """What vectors [columns, k] do to the complex unknowns and to the legs' currents."""
        return np.asarray(self._moves @ vectors)

    def rows(self, probes: Probes) -> Sparse:
        """dh = Σ Re(a dU + b dI) over each row's terms, and an angle also moves with the offset."""
        flat, network, n_probes = self.flat, self.flat.network, len(probes.start) - 1
        own = probes.flow < 0
        column = ints(probes.column[own])
        column = np.where(column < network.size, column, column - network.size + flat.size)
        c = matrix(probes.weight[own], owners(probes.start)[own], column, (n_probes, flat.width))
        terms = np.flatnonzero(probes.term_slot >= 0)
        slots = matrix(np.ones(len(terms)), 2 * terms + 1, probes.term_slot[terms], (n_probes, flat.slots.shape[0]))
        c = c + slots @ flat.slots

        kind = probes.kind[probes.term_row]
        u, i = (c @ flat.point).reshape(-1, 2).T
        live = np.abs(u) > LIVE_PU
        inverse = live / np.where(live, u, 1.0)
        along = inverse * np.abs(u)
        usual = (c @ flat.loaded)[1::2] if np.isin(kind, (I_SIZE, I_ANGLE)).any() else np.zeros_like(u)
        size = np.abs(usual) * (np.abs(usual) > _NO_CURRENT)
        back = np.where(size > 0, usual.conj() / np.maximum(size, _NO_CURRENT), along)
        # Without load a current is in the frame of its own voltage, so its angle is counted on from that voltage's.
        cases = [kind == code for code in (V, V_ANGLE, I_SIZE, I_ANGLE, P, Q)]
        a = np.select(cases, [along, -1j * inverse, 0, -1j * inverse * size, i.conj(), -1j * i.conj()], 0)
        b = np.select(cases, [0, 0, back, -1j * back, u.conj(), 1j * u.conj()], 0)
        slopes = matrix(
            np.column_stack([a, b]).ravel(), probes.term_row.repeat(2), np.arange(n_probes), (len(probes), n_probes)
        )
        turn = np.select([kind == V_ANGLE, kind == I_ANGLE], [1.0 * live, size], 0.0)
        offset = matrix(turn, probes.term_row, np.full(len(turn), self.offset), (len(probes), self.width))
        return sparse.csr_array((slopes @ c @ self._moves).real + offset)
