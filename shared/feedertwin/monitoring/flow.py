"""The power flow, as users call it."""

from collections.abc import Mapping
from functools import cached_property
from typing import Literal, get_args

from feedertwin.diagnosis.limits import Limits
from feedertwin.diagnosis.violations import Margins, Violations
from feedertwin.errors import InputError
from feedertwin.network.feeder import Feeder
from feedertwin.network.network import Network
from feedertwin.network.state import Branches, Devices, State, Voltages
from feedertwin.powerflow.solver import FlowSolver

Method = Literal["auto", "sweep", "newton", "single-step"]


class PowerFlow:
    """A solved power flow. Each table is made when it is first read."""

    def __init__(self, state: State, iterations: int, limits: Limits) -> None:
        self._state, self._limits = state, limits
        self.iterations = iterations

    @property
    def losses_kw(self) -> float:
        return self._state.losses_kw

    @cached_property
    def voltages(self) -> Voltages:
        return self._state.voltages()

    @cached_property
    def branches(self) -> Branches:
        return self._state.branches()

    @cached_property
    def devices(self) -> Devices:
        return self._state.devices()

    @cached_property
    def violations(self) -> Violations:
        return Margins(self._limits, self._state).violations()


def power_flow(
    feeder: Feeder, *, method: Method = "auto", settings: Mapping[str, float] | None = None, limits: str = "ansi"
) -> PowerFlow:
    """Solve the feeder with its own loads, or raise `SolveError`.

    `settings` changes taps (steps from neutral) and statuses (1 closed, 0 open) by element. `limits` is ansi, en50160
    or prodist.
    """
    if method not in get_args(Method):
        raise InputError(f"{method!r} is not a method; use {', '.join(get_args(Method))}")
    network = Network(feeder)
    judge = Limits(network, limits)
    circuit = network.circuit(settings)
    if method == "single-step":
        from feedertwin.powerflow.single_step import SingleStep

        return PowerFlow(SingleStep(network).solve(circuit), 1, judge)
    solved = FlowSolver(network).solve(circuit, method=method)
    return PowerFlow(solved.state, solved.iterations, judge)
