"""Huber's estimator, on normalised residuals so that it also bounds a meter that no other meter outweighs."""

from dataclasses import replace

import numpy as np

from feedertwin.estimation.solver import Solver
from feedertwin.estimation.uncertainty import Posterior

_KNEE = 1.5  # sigmas
_ROUNDS = 25
_SETTLED = 0.01


def reweigh(posterior: Posterior, solver: Solver) -> Posterior:
    """Widen each meter's sigma until it pulls no harder than one that disagrees with all the rest by the knee."""
    own = posterior.solution.problem.sigma**2
    for _ in range(_ROUNDS):
        solution, weight = posterior.solution, np.maximum(posterior.weight, 1e-300)
        now = solution.problem.sigma**2
        checked = solution.problem.used & (weight * now > 1e-9)
        rest = np.where(checked, np.maximum(1 / weight - now, 0.0), 0.0)
        disagreement = np.where(checked, np.abs(solution.multiplier) / weight, 0.0)
        wanted = np.maximum(own, disagreement * np.sqrt(own + rest) / _KNEE - rest)
        change = np.log((wanted + rest) / (now + rest))
        if np.abs(change).max(initial=0.0) < _SETTLED:
            break
        # Meters that check each other all look wrong at first, and would swing together: go half of the way.
        better = solver.solve(replace(solution.problem, sigma=np.sqrt(np.sqrt(wanted * now))), solution)
        if not better.converged:
            break
        posterior = Posterior(better, solver, posterior.lookups)
    return posterior
