"""Readings so far from anything possible that they would derail the iteration. They are tested again at the end."""

import numpy as np

from feedertwin.estimation.probes import I_SIZE, V
from feedertwin.estimation.solver import Solution
from feedertwin.estimation.tableau import Problem
from feedertwin.numerics.arrays import Ints

_VOLTAGE_SHARE = 0.3
_TIMES_THE_LOAD = 20.0
_CLEAR_SIGMAS = 5.0
_NEARLY_ALL = 0.8


def screen(problem: Problem, start: Solution) -> Ints:
    """The rows to hold out. `start` is any plausible state of the same circuit."""
    plan, h, value = start.tableau.plan, start.point.h, problem.value
    network = plan.network
    whole = max(np.abs(problem.prior.mean[: network.legs.n_device_legs]).sum(), 1e5 / network.base_va)
    is_current = plan.kind == I_SIZE
    wrong = (plan.kind == V) & (np.abs(value - h) > _VOLTAGE_SHARE * np.maximum(h, 1.0))
    wrong |= (plan.is_power | is_current) & (np.abs(value) > _TIMES_THE_LOAD * (whole + np.abs(h)))
    wrong |= is_current & (value < -_CLEAR_SIGMAS * problem.sigma)
    return np.flatnonzero((wrong & problem.used)[: len(plan.meters)])


def blackout(read: Problem, solution: Solution) -> str | None:
    """Why a solution must not be shown, if it has a supply where all the meters read nothing."""
    plan = solution.tableau.plan
    volts = np.flatnonzero((read.used & (plan.kind == V))[: len(plan.meters)])
    nodes = plan.probes.column[plan.probes.start[2 * plan.probes.term_start[volts]]]
    volts = volts[solution.problem.circuit.reach.fed[nodes]]
    dark = np.count_nonzero(read.value[volts] < _VOLTAGE_SHARE)
    if dark < 2 or dark < _NEARLY_ALL * len(volts):
        return None
    flows = read.used & (plan.is_power | (plan.kind == I_SIZE))
    flowing = np.abs(read.value[flows]) > _CLEAR_SIGMAS * read.sigma[flows]
    if flowing.sum() > (1 - _NEARLY_ALL) * len(flowing):
        return None
    return f"{dark} of {len(volts)} voltages read nothing and no flow is seen: the supply is off, or they are not in V"
