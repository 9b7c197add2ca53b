"""Readings so far from anything possible that they would derail the iteration. They are tested again at the end."""

import numpy as np

from feedertwin.estimation.probes import I_SIZE, V
from feedertwin.estimation.solver import Solution
from feedertwin.estimation.tableau import Problem
from feedertwin.numerics.arrays import Ints

_VOLTAGE_SHARE = 0.3
_TIMES_THE_LOAD = 20.0
_NEGATIVE_SIGMAS = 5.0


def screen(problem: Problem, start: Solution) -> Ints:
    """The rows to hold out. `start` is any plausible state of the same circuit."""
    plan, h, value = start.tableau.plan, start.point.h, problem.value
    network = plan.network
    whole = max(np.abs(problem.prior.mean[: network.legs.n_device_legs]).sum(), 1e5 / network.base_va)
    is_current = plan.kind == I_SIZE
    wrong = (plan.kind == V) & (np.abs(value - h) > _VOLTAGE_SHARE * np.maximum(h, 1.0))
    wrong |= (plan.is_power | is_current) & (np.abs(value) > _TIMES_THE_LOAD * (whole + np.abs(h)))
    wrong |= is_current & (value < -_NEGATIVE_SIGMAS * problem.sigma)
    return np.flatnonzero((wrong & problem.used)[: len(plan.meters)])
