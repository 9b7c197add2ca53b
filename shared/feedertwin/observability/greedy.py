"""Chooses sites one after another, on one factorisation of the tableau.

Readings H with variances Σ take UᵀU from the covariance C, where U = L⁻¹HC and LLᵀ = HCHᵀ + Σ. That costs a solve
for each reading, which is too much for every site. So all the sites are first ranked roughly, with random draws
standing for C, and only the best are worked out exactly.
"""

from collections.abc import Iterator

import numpy as np
from scipy import sparse

from feedertwin.estimation.plan import Plan
from feedertwin.numerics.arrays import Floats, Ints, pointers
from feedertwin.observability.goals import Exposure, Spread
from feedertwin.observability.linearised import Linearised

_SAMPLES = 160
_SHORTLIST = 16
_NO_GAIN = 1e-9


class Greedy:
    def __init__(self, model: Linearised, goal: Spread | Exposure, candidates: Plan, sizes: Ints) -> None:
        """The candidates' meters come site after site, and `sizes` counts each site's."""
        rows, sigma = model.rows(candidates)
        rows = sparse.diags_array(1 / sigma) @ rows
        self._model, self._goal, self._rows = model, goal, rows
        self._start, self._sizes = pointers(sizes), sizes
        self._rng = np.random.default_rng(0)
        samples = model.samples(_SAMPLES, self._rng)
        self._sketch = goal.sketch(samples)
        self._draws: Floats = rows @ samples.T
        self._cross: Floats = rows @ model.covariances(self._sketch).T
        self._taken = np.zeros((0, rows.shape[1]))  # U, of all the sites so far
        self._removed = np.zeros(goal.rows.shape[0])
        self.open = np.ones(len(sizes), dtype=bool)

    @property
    def figure(self) -> float:
        return float(self._goal.figure(self._removed))

    def __iter__(self) -> Iterator[int]:
        """The next best site, for as long as one gains anything."""
        while self.open.any():
            ranked = np.argsort(-np.where(self.open, self._rough_gains(), -1.0), kind="stable")
            trials = ((site, *self._trial(site)) for site in ranked[: min(_SHORTLIST, self.open.sum())].tolist())
            site, lower, u, removed = min(trials, key=lambda trial: float(self._goal.figure(trial[3])))
            if not self._goal.figure(removed) < (1 - _NO_GAIN) * self.figure:
                return
            self._take(site, lower, u)
            self._removed = removed
            yield site

    def _rough_gains(self) -> Floats:
        gains = np.empty(len(self._sizes))
        for size in np.unique(self._sizes).tolist():
            sites = np.flatnonzero(self._sizes == size)
            own = self._start[sites, None] + np.arange(size)
            draws = self._draws[own]
            whiten = np.linalg.inv(_root(draws @ draws.swapaxes(1, 2) / _SAMPLES))
            gains[sites] = self._goal.rough_gain(self._removed, ((whiten @ self._cross[own]) ** 2).sum(axis=1))
        return gains

    def _trial(self, site: int) -> tuple[Floats, Floats, Floats]:
        """L, U, and how much of the goal's variances would then be gone."""
        h = self._rows[self._start[site] : self._start[site + 1]]
        hc = self._model.covariances(h)
        used = np.unique(h.indices)
        hc -= (h[:, used] @ self._taken[:, used].T) @ self._taken
        lower = _root(h[:, used] @ hc[:, used].T)
        u = np.linalg.inv(lower) @ hc
        return lower, u, self._removed + ((self._goal.rows @ u.T) ** 2).sum(axis=1)

    def _take(self, site: int, lower: Floats, u: Floats) -> None:
        draws = self._draws[self._start[site] : self._start[site + 1]]
        pull = self._rows @ u.T
        self._draws -= pull @ np.linalg.solve(lower, draws + self._rng.standard_normal(draws.shape))
        self._cross -= pull @ (self._sketch @ u.T).T
        self._taken = np.vstack([self._taken, u])
        self.open[site] = False


def _root(covariance: Floats) -> Floats:
    """L with LLᵀ = covariance + I, even where rounding has left the covariance a little indefinite."""
    values, vectors = np.linalg.eigh(covariance)
    return np.asarray(vectors * np.sqrt(1.0 + np.maximum(values, 0.0))[..., None, :])
