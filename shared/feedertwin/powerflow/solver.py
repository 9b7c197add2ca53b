"""Exact power flows on one network, again and again."""

from functools import cached_property
from typing import Literal

from feedertwin.errors import SolveError
from feedertwin.network.network import Circuit, Network
from feedertwin.numerics.arrays import Complexes
from feedertwin.powerflow.iteration import TOLERANCE_PU, Solved
from feedertwin.powerflow.newton import Newton
from feedertwin.powerflow.sweep import Sweep
from feedertwin.powerflow.voltage_control import VoltageControl

ExactMethod = Literal["auto", "sweep", "newton"]


class FlowSolver:
    def __init__(self, network: Network) -> None:
        self.network = network
        self.control = VoltageControl.of(network)

    @cached_property
    def sweep(self) -> Sweep:
        return Sweep(self.network)

    def rest(self) -> None:
        """Forget the sweep, which is built again when it is next needed."""
        vars(self).pop("sweep", None)

    @cached_property
    def _newton(self) -> Newton:
        return Newton(self.network)

    def solve(
        self,
        circuit: Circuit,
        s: Complexes | None = None,
        *,
        method: ExactMethod = "auto",
        start: Complexes | None = None,
        tolerance: float = TOLERANCE_PU,
    ) -> Solved:
        """Solve for leg powers `s`, by default the model's. "auto" sweeps, and turns to Newton if that fails."""
        s = self.network.legs.power if s is None else s

        def flow(s: Complexes, x: Complexes | None) -> Solved:
            x = start if x is None else x
            if method != "newton":
                try:
                    return self.sweep.solve(circuit, s, x, tolerance)
                except SolveError:
                    if method == "sweep":
                        raise
            return self._newton.solve(circuit, s, self.linear_start(circuit, s) if x is None else x, tolerance)

        if not len(self.control.devices):
            return flow(s, None)
        tolerance = min(tolerance, TOLERANCE_PU)
        self.linear_start(circuit, s)
        return self.control.solve(flow, s.copy(), self.sweep.prepare(circuit, s))

    def linear_start(self, circuit: Circuit, s: Complexes) -> Complexes:
        """The first sweep from zero. It has every transformer's ratio and phase shift, which a flat start lacks."""
        return self.sweep.solve(circuit, s, None, tolerance=float("inf")).state.x
