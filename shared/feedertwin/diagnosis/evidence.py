"""What one solution says about every cause that might be added to it."""

from functools import cached_property

import numpy as np

from feedertwin.diagnosis import causes, releases
from feedertwin.diagnosis.adjustables import Adjustables
from feedertwin.diagnosis.causes import COUNTS_AS, METER, PRIOR, TIE, Cause, Move, Prices
from feedertwin.estimation.priors import DECLARED, METERED
from feedertwin.estimation.uncertainty import Posterior
from feedertwin.numerics.arrays import Floats, ints

# Shares of a meter's variance left in its residual, under which nothing checks it, or little more than the priors.
_CRITICAL, _WEAK = 1e-9, 0.1
_METERS_LOOKED_AT = 12
_GROUP = 40


class Evidence:
    def __init__(self, posterior: Posterior, adjustables: Adjustables, prices: Prices | float) -> None:
        """`prices` may be a false-alarm rate, to be shared among the tests that this solution allows."""
        self.posterior, self._adjustables = posterior, adjustables
        solution, plan = posterior.solution, posterior.tableau.plan
        share = posterior.weight * solution.problem.sigma**2
        self.testable = solution.problem.used & (share > _CRITICAL)
        self.meter_gain = self.testable * solution.multiplier**2 / np.maximum(posterior.weight, 1e-300)
        self._declared = ints((solution.problem.prior.role == DECLARED).any(axis=0).nonzero()[0])
        self.units = {unit.group: unit for unit in releases.releases(posterior, self._declared)}
        self.generators = [unit for unit in self.units.values() if unit.dof > 0.5]
        customer = plan.on_customer
        if not isinstance(prices, Prices):
            counts = np.where(customer, COUNTS_AS["customer"], np.where(share < _WEAK, COUNTS_AS["weak"], 1.0))
            others = COUNTS_AS["generator"] * len(self.generators) + adjustables.weight
            prices = Prices(prices, float(counts @ self.testable) + others)
        self.prices = prices
        self.meter_price: Floats = np.where(customer, *prices.of_meters)

    def moved_to(self, posterior: Posterior) -> "Evidence":
        return Evidence(posterior, self._adjustables, self.prices)

    def generator_price(self, dof: float) -> float:
        return self.prices.of(dof, causes.GENERATOR)

    @cached_property
    def _settings(self) -> list[Move]:
        return self._adjustables.moves(self.posterior, self.prices)

    @cached_property
    def _generator_moves(self) -> list[Move]:
        return [Move((Cause(PRIOR, g.group),), g.gain, (self.generator_price(g.dof),)) for g in self.generators]

    @cached_property
    def fits(self) -> bool:
        """The chi-square test."""
        return self.prices.fits(self.posterior.solution.objective, self.posterior.dof)

    @property
    def alarmed(self) -> bool:
        others = any(move.score > 0 for move in (*self._generator_moves, *self._settings))
        return others or bool((self.meter_gain > self.meter_price).any()) or not self.fits

    def gain(self, cause: Cause) -> float:
        if cause.kind == METER:
            return float(self.meter_gain[cause.at])
        if cause.kind == PRIOR:
            return releases.releases(self.posterior, ints([cause.at]))[0].gain
        return max((move.gain for move in self._settings if move.causes[0].at == cause.at), default=0.0)

    def meter_move(self, *rows: int, gain: float | None = None) -> Move:
        gain = float(self.meter_gain[rows[0]]) if gain is None else gain
        return Move(tuple(Cause(METER, row) for row in rows), gain, tuple(self.meter_price[list(rows)].tolist()))

    def moves(self) -> tuple[list[Move], list[Move]]:
        """Single causes: those that may be taken, and loads that fit as well but may only be named as alternatives."""
        rows = np.argsort(self.meter_price - self.meter_gain)[:_METERS_LOOKED_AT].tolist()
        allowed = [*(self.meter_move(row) for row in rows if self.testable[row]), *self._generator_moves]
        # A declaration is a claim and a forecast only a guess, so where either would do, the claim is reported.
        claims = [
            unit.gain
            for unit, move in zip(self.generators, self._generator_moves, strict=True)
            if move.score > 0 and releases.keeps_its_sign(self.posterior, unit)
        ]
        barred: list[Move] = []
        for load in releases.releases(self.posterior, releases.most_strained(self.posterior, self._declared)):
            move = Move((Cause(PRIOR, load.group),), load.gain, (self._forecast_price(load),))
            yields = any(abs(gain - load.gain) < TIE + 0.05 * gain for gain in claims)
            (barred if yields or not releases.keeps_its_sign(self.posterior, load) else allowed).append(move)
        return allowed + self._settings, barred

    def _forecast_price(self, release: releases.Release) -> float:
        """Using more or less is common, the more so if the load's own meter says it. A new power factor is not."""
        role = self.posterior.solution.problem.prior.role
        unmetered = release.group < role.shape[1] and METERED not in role[:, release.group]
        resized = release.shift[0] ** 2 >= release.shift @ release.shift / 2
        return self.prices.unforeseen(release.dof, TIE / 2 * resized if unmetered else TIE)

    def joint_generators(self) -> list[Move]:
        """The collinearity test's set, if it has several units. The factors must be those of the posterior."""
        tested = [(unit, move.prices[0]) for unit, move in zip(self.generators, self._generator_moves, strict=True)]
        if len(tested) < 2 or all(move.score <= 0 for move in self._generator_moves):
            return []
        price = {unit.group: cost for unit, cost in tested}
        groups, gain = releases.collinear_set(self.posterior, tested)
        return [Move(tuple(Cause(PRIOR, g) for g in groups), gain, tuple(price[g] for g in groups))][: len(groups) - 1]

    def grouped_meters(self) -> list[Move]:
        """Eliminate meter after meter in the linear model. The factors must be those of the posterior."""
        tableau, multiplier, weight = self.posterior.tableau, self.posterior.solution.multiplier, self.posterior.weight
        least = np.maximum(1e-3 * weight, 1e-300)
        rows: list[int] = []
        columns: list[Floats] = []
        total = 0.0
        while len(rows) < _GROUP:
            gain = (self.testable & (weight > least)) * multiplier**2 / np.maximum(weight, least)
            row = int((gain - self.meter_price).argmax())
            if gain[row] <= self.meter_price[row]:
                break
            column = tableau.column(tableau.first_meter + row)[tableau.first_meter :]
            for earlier in columns:
                column -= earlier * earlier[row]
            column /= np.sqrt(weight[row])
            multiplier, weight = multiplier - column * multiplier[row] / column[row], weight - column**2
            rows, columns, total = [*rows, row], [*columns, column], total + float(gain[row])
        return [self.meter_move(*rows, gain=total)] if len(rows) > 1 else []
