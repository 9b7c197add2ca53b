"""Newton–Raphson on the current mismatches, in rectangular coordinates.

The Jacobian J is not symmetric, so the step is taken from [[0, Jᵀ], [J, 0]]: the estimator's tableau without meters,
which the same kernels factor.
"""

import numpy as np

from feedertwin.network.jacobian import LegJacobian, kirchhoff_values, linear_pattern
from feedertwin.network.network import Circuit, LegState, Network
from feedertwin.numerics.arrays import Complexes, ints
from feedertwin.numerics.factors import Factors
from feedertwin.numerics.structure import Structure
from feedertwin.powerflow.iteration import Iteration


class Newton(Iteration):
    max_iterations = 40
    longest_step_pu = 0.25

    def __init__(self, network: Network) -> None:
        super().__init__(network)
        self._legs = LegJacobian.build(network, ints([]), ints([]))
        rows, columns = linear_pattern(network)
        rows = 2 * network.size + np.concatenate([rows, self._legs.rows])
        columns = np.concatenate([columns, self._legs.columns])
        structure = Structure.analyse(np.tile(np.repeat(network.unknown_rank, 2), 2), rows, columns)
        self._factors = Factors(structure, rows, columns, np.float64)

    def _step(self, circuit: Circuit, s: Complexes, mismatch: Complexes, legs: LegState) -> Complexes:
        entries = np.empty_like(self._legs.unit_moves)
        self._legs.evaluate(self._legs.unit_moves, legs.slopes, entries)
        self._factors.factor(kirchhoff_values(circuit, self._legs, entries))
        right = np.concatenate([np.zeros_like(mismatch), mismatch]).view(np.float64)
        return self._factors.solve(right).view(np.complex128)[: self.network.size]

    def _complex_unknown(self, unknown: int) -> int:
        return unknown // 2 % self.network.size
