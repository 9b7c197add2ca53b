"""The backward/forward sweep, written as an elimination so that it also serves meshes and every transformer.

Each iteration is x ← x − M̃⁻¹ g(x), where M̃ is the network's matrix plus the loads' impedance part. With the leaves
eliminated first, the solve's first pass sums currents towards the source and its second carries voltages back out.
"""

import numpy as np

from feedertwin.network.legs import C1, C2, P_CURVE, POWER, Q_CURVE
from feedertwin.network.network import Circuit, LegState, Network
from feedertwin.network.nodes import GROUND
from feedertwin.numerics.arrays import Complexes
from feedertwin.numerics.factors import Factors
from feedertwin.numerics.structure import Structure
from feedertwin.powerflow.iteration import Iteration


class Sweep(Iteration):
    max_iterations = 100

    def __init__(self, network: Network) -> None:
        super().__init__(network)
        legs = network.legs
        head, tail = legs.head[: legs.n_device_legs], legs.tail[: legs.n_device_legs]
        self._floating = np.flatnonzero(tail != GROUND)
        rows, columns = network.pattern()
        self._upper = np.flatnonzero(rows <= columns)
        rows = np.concatenate([rows[self._upper], head, tail[self._floating], head[self._floating]])
        columns = np.concatenate([columns[self._upper], head, tail[self._floating], tail[self._floating]])
        structure = Structure.analyse(network.unknown_rank, rows, columns)
        self._factors = Factors(structure, rows, columns, np.complex128)
        self._factored: Circuit | None = None

    def prepare(self, circuit: Circuit, s: Complexes) -> Factors:
        """Factor M̃. The loads in it only speed the iteration, so the factors are kept when they change."""
        if self._factored is not circuit:
            self._factored = None
            y = self._load_admittances(circuit, s)
            across = y[self._floating]
            self._factors.factor(np.concatenate([circuit.entries[self._upper], y, across, -across]))
            self._factored = circuit
        return self._factors

    def _step(self, circuit: Circuit, s: Complexes, mismatch: Complexes, legs: LegState) -> Complexes:
        return self.prepare(circuit, s).solve(mismatch)

    def _load_admittances(self, circuit: Circuit, s: Complexes) -> Complexes:
        """The part of ∂i/∂u that is an admittance: f′(1) / 2 of the nominal one."""
        legs = self.network.legs
        n = legs.n_device_legs
        laws, head, tail = legs.laws[legs.law[:n]], legs.head[:n], legs.tail[:n]
        p, q = ((laws[:, at + C1] + laws[:, at + C2] * laws[:, at + POWER]) / 2 for at in (P_CURVE, Q_CURVE))
        # A node that only loads hold, such as a floating star point, needs their whole admittance.
        held = ~(circuit.reach.wired[head] & (circuit.reach.wired[tail] | (tail == GROUND)))
        y = s[:n].real * np.where(held, 1.0, p) - 1j * s[:n].imag * np.where(held, 1.0, q)
        return np.asarray(y * (circuit.reach.live[head] & (head != tail)) / legs.rated_pu[:n] ** 2)
