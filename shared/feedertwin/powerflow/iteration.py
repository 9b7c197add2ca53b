"""The loop that the sweep and Newton's method share."""

from abc import ABC, abstractmethod
from dataclasses import dataclass

import numpy as np

from feedertwin.errors import SolveError
from feedertwin.network.network import Circuit, LegState, Network
from feedertwin.network.state import State
from feedertwin.numerics.arrays import Complexes
from feedertwin.numerics.factors import SingularMatrixError

TOLERANCE_PU = 1e-9
_RUNAWAY_PU = 1e3
_HOPS = 6  # iterations without progress after which loads stay on the piece of their law that they are on


@dataclass(frozen=True, eq=False)
class Solved:
    state: State
    iterations: int


class Iteration(ABC):
    max_iterations: int
    longest_step_pu = np.inf

    def __init__(self, network: Network) -> None:
        self.network = network

    @abstractmethod
    def _step(self, circuit: Circuit, s: Complexes, mismatch: Complexes, legs: LegState) -> Complexes:
        """What to subtract from x."""

    def solve(
        self, circuit: Circuit, s: Complexes, start: Complexes | None = None, tolerance: float = TOLERANCE_PU
    ) -> Solved:
        """Iterate until no voltage moves by more than `tolerance`."""
        network = self.network
        x = np.zeros(network.size, complex) if start is None else start.copy()
        legs = LegState.empty(len(s))
        n_real, least, stalled = 2 * len(network.nodes), np.inf, 0
        for iteration in range(1, self.max_iterations + 1):
            frozen = stalled >= _HOPS
            try:
                step = self._step(circuit, s, circuit.mismatch(x, s, legs, frozen=frozen), legs)
            except SingularMatrixError as error:
                bus = network.bus_at_rank(network.unknown_rank[self._complex_unknown(error.unknown)])
                raise SolveError(f"the equations are singular at bus {bus}; check its grounding") from None
            moves = step.view(np.float64)[:n_real]
            size = max(moves.max(), -moves.min())
            if not size < _RUNAWAY_PU:
                break
            x -= step if size <= self.longest_step_pu else step * (self.longest_step_pu / size)
            if size <= tolerance:
                circuit.mismatch(x, s, legs, frozen=frozen)
                return Solved(State(circuit, x, legs.current), iteration)
            if size < 0.9 * least:
                least, stalled = size, stalled if frozen else 0
            elif size < 0.02:
                stalled += 1
        raise SolveError(
            f"the power flow did not converge in {iteration} iterations; the load may be more than can be supplied"
        )

    def _complex_unknown(self, unknown: int) -> int:
        return unknown
