"""The search for the cheapest explanation of a scan: J plus the price of every cause that it assumes.

A large error spoils the linear tests and makes innocent meters look guilty. So they only propose: each round solves
again for the few best proposals, keeps the cheapest, and gives back whatever no longer pays its price.
"""

import math
from dataclasses import dataclass, field, replace

from feedertwin.diagnosis import releases
from feedertwin.diagnosis.adjustables import Adjustables
from feedertwin.diagnosis.causes import METER, PRIOR, SETTING, TIE, Cause, Hypothesis, Move, Prices
from feedertwin.diagnosis.evidence import Evidence
from feedertwin.diagnosis.screen import screen
from feedertwin.diagnosis.switches import Switches
from feedertwin.estimation.priors import Prior
from feedertwin.estimation.solver import Solution, Solver
from feedertwin.estimation.tableau import Problem
from feedertwin.estimation.uncertainty import Lookups, Posterior
from feedertwin.network.network import Circuit
from feedertwin.numerics.arrays import Ints
from feedertwin.numerics.factors import SingularMatrixError

_MAX_ROUNDS, _MAX_SOLVES = 60, 100  # so that a scan which nothing explains still ends in time
_MAX_UNSOLVED_ROUNDS = 8
_TRIALS, _SWITCH_TRIALS = 3, 8
_NEAR_SHARE = 0.5  # of the best gain, above which a proposal gets a trial when nothing simpler fits
_BROAD_UNTIL = 6  # causes
_NONLINEAR = 0.05  # the share of a predicted gain that may be wrong
_MILD = 2000.0  # an objective under which a solution is still a good start
_GROUPED_AFTER = 3

_Tried = dict[Move, tuple[float, Hypothesis]]  # each move's cost, and the hypothesis that it leads to


@dataclass(frozen=True, eq=False)
class Toolkit:
    """What the search keeps from scan to scan."""

    solver: Solver
    lookups: Lookups
    adjustables: Adjustables
    switches: Switches
    false_alarm_rate: float


@dataclass(frozen=True, eq=False)
class Conclusion:
    cause: Cause
    statistic: float  # how much J would rise without it
    price: float
    alternatives: tuple[Cause, ...] = ()


@dataclass(frozen=True, eq=False)
class Diagnosis:
    read: Problem  # as the scan gave it
    solution: Solution
    conclusions: list[Conclusion] = field(default_factory=list)
    evidence: Evidence | None = None


class Search:
    def __init__(self, toolkit: Toolkit, read: Problem, start: Solution, screened: Ints) -> None:
        self._kit, self._read, self._solver = toolkit, read, toolkit.solver
        self._starts = {frozenset(read.circuit.settings.items()): start}
        self._impossible = {start: frozenset(Cause(METER, row) for row in screened.tolist())}
        self._priors: dict[frozenset[int], Prior] = {frozenset(): read.prior}
        self._solved: dict[Hypothesis, Solution] = {}
        self._paid: dict[tuple[int, int], float] = {}
        self._rivals: dict[tuple[int, int], dict[Cause, float]] = {}
        self._prices: Prices | float = toolkit.false_alarm_rate
        self._evidence: Evidence | None = None

    def run(self, first: Solution) -> Diagnosis:
        """`first` is the solution without the screened readings."""
        hypothesis, unsolved, meters_in_a_row = self._screened(frozenset()), 0, 0
        self._solved[hypothesis] = first
        try:
            for _ in range(_MAX_ROUNDS):
                evidence = self._examine(hypothesis)
                unsolved += not self._solved[hypothesis].converged
                better = self._give_back(hypothesis, evidence)
                if better is None and unsolved <= _MAX_UNSOLVED_ROUNDS and len(self._solved) < _MAX_SOLVES:
                    better = self._extend(hypothesis, evidence, meters_in_a_row >= _GROUPED_AFTER)
                if better is None:
                    break
                meters_in_a_row = meters_in_a_row + 1 if all(c.kind == METER for c in better - hypothesis) else 0
                hypothesis = better
            if self._solved[hypothesis].converged:
                evidence = self._examine(hypothesis)
                conclusions = [self._conclude(cause, hypothesis, evidence) for cause in sorted(hypothesis)]
                return Diagnosis(self._read, self._solved[hypothesis], conclusions, evidence)
        except SingularMatrixError:
            first = replace(first, failure=first.failure or "the equations are singular at the solution")
        return Diagnosis(self._read, first)

    def _examine(self, hypothesis: Hypothesis) -> Evidence:
        """Test a solution, or, if the iteration failed, the problem made linear at its start."""
        solution = self._solved[hypothesis]
        if self._evidence is None or self._evidence.posterior.solution is not solution:
            if not solution.converged:
                solution = self._solver.linearise(solution.problem, self._start(solution.problem.circuit))
            posterior = Posterior(solution, self._solver, self._kit.lookups)
            self._evidence = Evidence(posterior, self._kit.adjustables, self._prices)
            self._prices = self._evidence.prices
        return self._evidence

    def _circuit(self, hypothesis: Hypothesis) -> Circuit:
        told = self._read.circuit
        changed = {told.network.branches[c.at].id: c.value for c in hypothesis if c.kind == SETTING}
        settings = {**told.settings, **changed}
        known = self._starts.get(frozenset(settings.items()))
        return known.problem.circuit if known else told.network.circuit(settings)

    def _problem(self, hypothesis: Hypothesis) -> Problem:
        groups = frozenset(c.at for c in hypothesis if c.kind == PRIOR)
        if groups not in self._priors:
            self._priors[groups] = self._read.prior.released(self._solver.tableau.parameters, list(groups))
        problem = replace(self._read, circuit=self._circuit(hypothesis), prior=self._priors[groups])
        return problem.without([c.at for c in hypothesis if c.kind == METER])

    def _start(self, circuit: Circuit) -> Solution:
        key = frozenset(circuit.settings.items())
        if key not in self._starts:
            near = next(iter(self._starts.values()))
            self._starts[key] = self._solver.start(replace(self._read, circuit=circuit), near)
        return self._starts[key]

    def _screened(self, hypothesis: Hypothesis) -> Hypothesis:
        start = self._start(self._circuit(hypothesis))
        if start not in self._impossible:
            self._impossible[start] = frozenset(Cause(METER, row) for row in screen(self._read, start).tolist())
        return self._impossible[start]

    def _changed(
        self, hypothesis: Hypothesis, added: tuple[Cause, ...] = (), dropped: Cause | None = None
    ) -> Hypothesis:
        """A new setting replaces the branch's old one, and changes which readings are impossible."""
        moved = {c.at for c in (*added, dropped) if c and c.kind == SETTING}
        kept = frozenset(c for c in hypothesis if c != dropped and not (c.kind == SETTING and c.at in moved))
        new = kept | {c for c in added if c.kind != SETTING or c.value != self._read.circuit.setting(c.at)}
        return (new - self._screened(hypothesis)) | self._screened(new) if moved else new

    def _cost(self, hypothesis: Hypothesis, near: Hypothesis, evidence: Evidence) -> float:
        if hypothesis not in self._solved:
            problem, last = self._problem(hypothesis), self._solved[near]
            mild = last.converged and last.objective < _MILD and last.problem.circuit is problem.circuit
            start = last if mild else self._start(problem.circuit)
            # An earlier scan's solution may have a current flowing the wrong way.
            careful = any(cause.kind != METER for cause in hypothesis) or (not mild and start.iterations > 0)
            self._solved[hypothesis] = self._solver.solve(problem, start, exact=False, careful=careful)
        solution = self._solved[hypothesis]
        paid = sum(self._price(cause, evidence) for cause in hypothesis)
        return solution.objective + paid if solution.converged else math.inf

    def _price(self, cause: Cause, evidence: Evidence) -> float:
        return float(evidence.meter_price[cause.at]) if cause.kind == METER else self._paid[cause[:2]]

    def _statistic(self, cause: Cause, hypothesis: Hypothesis, evidence: Evidence) -> float:
        posterior = evidence.posterior
        if cause.kind == METER:
            variance = self._read.sigma[cause.at] ** 2 + posterior.reading_variance[cause.at]
            return float(posterior.solution.point.residual[cause.at] ** 2 / variance)
        if cause.kind == PRIOR:
            return releases.cost_of_restoring(posterior, cause.at, self._read.prior.ratio)
        without = self._cost(self._changed(hypothesis, dropped=cause), hypothesis, evidence)
        return without - self._cost(hypothesis, hypothesis, evidence) + self._price(cause, evidence)

    def _give_back(self, hypothesis: Hypothesis, evidence: Evidence) -> Hypothesis | None:
        if not hypothesis or not self._solved[hypothesis].converged:
            return None
        margin = {c: self._statistic(c, hypothesis, evidence) - self._price(c, evidence) for c in hypothesis}
        cost = self._cost(hypothesis, hypothesis, evidence)
        for cause in sorted(margin, key=margin.__getitem__)[:_TRIALS]:
            if margin[cause] < 0:
                smaller = self._changed(hypothesis, dropped=cause)
                if self._cost(smaller, hypothesis, evidence) >= cost and cause.kind != SETTING:
                    # It may have been solved with a current flowing the wrong way, which the present solution knows.
                    self._solved[smaller] = self._solver.solve(self._problem(smaller), self._solved[hypothesis])
                if self._cost(smaller, hypothesis, evidence) < cost:
                    return smaller
        return None

    def _extend(self, hypothesis: Hypothesis, evidence: Evidence, grouped: bool) -> Hypothesis | None:
        """The cheapest larger hypothesis, if it is cheaper than this one."""
        solved, alarmed = self._solved[hypothesis].converged, evidence.alarmed
        if not alarmed and not (hypothesis and hypothesis & self._screened(hypothesis)):
            return None
        singles, barred = evidence.moves()
        ranked = _ranked(singles) if alarmed else []
        tried = self._trials(hypothesis, evidence, ranked, grouped)
        if tried and tried[winner := _cheapest(tried)][0] < self._cost(hypothesis, hypothesis, evidence) - 1e-6:
            costs = {move: tried[winner][0] + winner.gain - move.gain for move in (*singles, *barred)}
            self._note_rivals(winner, hypothesis, costs | {move: found[0] for move, found in tried.items()}, tried)
            return tried[winner][1]
        return tried[ranked[0]][1] if ranked and not solved else None

    def _trials(self, hypothesis: Hypothesis, evidence: Evidence, ranked: list[Move], grouped: bool) -> _Tried:
        """The moves that promise about as much as the best, and more of them if none of those will do."""
        switches = [m for m in self._kit.switches.moves(evidence.posterior, self._read, evidence.prices) if m.score > 0]
        switches.sort(key=lambda move: -move.gain)
        best = ranked[0] if ranked else Move((), math.inf, ())
        margin = TIE + _NONLINEAR * best.gain if ranked else 0.0
        first = [move for move in ranked[:_TRIALS] if move.score > best.score - margin]
        first += [move for move in switches if move.gain >= best.gain - margin][:_SWITCH_TRIALS]
        tried = {move: self._try(move, hypothesis, evidence) for move in first}
        # A released unit is free enough to mimic a capacitor, a switch or a meter, so its fit proves little.
        if ranked and ((lead := _cheapest(tried)).causes[0].kind == PRIOR or not self._fits(tried[lead][1], evidence)):
            more = [move for move in switches if move.gain > _NEAR_SHARE * best.gain][:_SWITCH_TRIALS]
            for move in (*self._second_thoughts(hypothesis, evidence, ranked, grouped), *more):
                tried[move] = self._try(move, hypothesis, evidence)
        return tried

    def _fits(self, hypothesis: Hypothesis, evidence: Evidence) -> bool:
        solution = self._solved[hypothesis]
        return solution.converged and evidence.prices.fits(solution.objective, evidence.posterior.dof)

    def _second_thoughts(
        self, hypothesis: Hypothesis, evidence: Evidence, ranked: list[Move], grouped: bool
    ) -> list[Move]:
        """More proposals, for when the obvious ones leave the readings in disagreement."""
        solution = evidence.posterior.solution
        self._solver.prepare(solution)
        moves = evidence.joint_generators() + (evidence.grouped_meters() if grouped else [])
        if len(hypothesis) < _BROAD_UNTIL:
            moves += _shortlist(ranked)
            currents = self._solver.tableau.plan.currents
            if len(currents) or (self._solved[hypothesis].converged and solution.objective > _MILD):
                # A gross error drags the solution far away, and may turn currents round. At the start, and without the
                # current meters, it is still a linear matter.
                linear = self._solver.linearise(
                    solution.problem.without(currents), self._start(solution.problem.circuit)
                )
                at_start = evidence.moved_to(Posterior(linear, self._solver, self._kit.lookups))
                moves += _shortlist(_ranked(at_start.moves()[0]))
        return moves

    def _try(self, move: Move, hypothesis: Hypothesis, evidence: Evidence) -> tuple[float, Hypothesis]:
        for cause, price in zip(move.causes, move.prices, strict=True):
            self._paid.setdefault(cause[:2], price)
        larger = self._changed(hypothesis, move.causes)
        return self._cost(larger, hypothesis, evidence), larger

    def _note_rivals(self, winner: Move, old: Hypothesis, costs: dict[Move, float], tried: _Tried) -> None:
        """Keep the causes that would have done about as well, each with what it explained before the winner came."""
        level = [move for move, cost in costs.items() if move is not winner and cost < costs[winner] + TIE]
        for cause in winner.causes:
            rivals = self._rivals.setdefault(cause[:2], {})
            for move in level:
                if cause not in move.causes and (len(winner.causes) == 1 or cause.kind == SETTING):
                    fits = move in tried or abs(move.gain - winner.gain) < TIE + 0.01 * winner.gain
                    rivals.update({c: move.gain for c in move.causes if fits and c not in winner.causes})
            if cause.kind == SETTING and len(readmitted := old - tried[winner][1]) == 1:
                rivals.update({c: math.inf for c in readmitted if c.kind == METER})

    def _conclude(self, cause: Cause, hypothesis: Hypothesis, evidence: Evidence) -> Conclusion:
        """A rival is an alternative if the cause took away what it had to explain."""
        taken = {c[:2] for c in hypothesis}
        rivals = self._rivals.get(cause[:2], {})
        alternatives = tuple(c for c, gain in rivals.items() if c[:2] not in taken and evidence.gain(c) < gain / 2)
        statistic = self._statistic(cause, hypothesis, evidence)
        return Conclusion(cause, statistic, self._price(cause, evidence), alternatives)


def _cheapest(tried: _Tried) -> Move:
    return min(tried, key=lambda move: tried[move][0])


def _ranked(moves: list[Move]) -> list[Move]:
    return sorted((move for move in moves if move.score > 0), key=lambda move: -move.score)


def _shortlist(ranked: list[Move]) -> list[Move]:
    """The best few of each kind that come anywhere near the best of all."""
    close = [move for move in ranked if move.gain > _NEAR_SHARE * ranked[0].gain]
    return [m for kind in (METER, PRIOR, SETTING) for m in [m for m in close if m.causes[0].kind == kind][:_TRIALS]]
