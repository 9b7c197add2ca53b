"""Which switches are worth a trial in their other state.

A switch changes the network too much for a linear test to decide, so these only rank the candidates:

- Opening a loop can explain no more than a free voltage across the switch would, nor closing one more than a free
  current through it.
- Opening a spur takes away the current that flows into it, and closing one adds a current.
- Meters behind it that all read nothing, or that read something where all is dead, speak for themselves.
- A tie that closes while a switch on its loop opens moves load from one path to the other.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from feedertwin.diagnosis.causes import SETTING, SWITCH, Cause, Move, Prices
from feedertwin.estimation.probes import I_SIZE, V
from feedertwin.estimation.tableau import Problem, Tableau
from feedertwin.estimation.uncertainty import Posterior
from feedertwin.network.elements import Line
from feedertwin.network.network import Circuit
from feedertwin.numerics.arrays import Bools, Floats, Ints, ints

_ALIVE_PU, _ALIVE_SIGMAS = 0.3, 5.0
_ODD_SIGMAS = 3.0
_LEAST_SHARE = 0.4  # of a spur's current that the meters must miss
_PARTNERS = 4
_NESTED = 4


_Trial = tuple[float, list[tuple[int, float]]]  # a gain, and switches with their new states


@dataclass(frozen=True, eq=False)
class _Witnesses:
    """By bus, how many meters lie behind it. One on a branch lies at the branch's far end."""

    alive: Floats  # that read something
    dark: Floats  # that read nothing
    missed: Floats  # that read nothing, although the rest says that they should
    carrying: Ints  # the branches whose own meters read something

    @classmethod
    def hear(cls, posterior: Posterior, read: Problem) -> "_Witnesses":
        plan, solution, tree = posterior.tableau.plan, posterior.solution, posterior.solution.problem.circuit.tree
        tells = read.used & (plan.is_power | (plan.kind == V) | (plan.kind == I_SIZE))
        something = np.abs(read.value) > np.where(plan.kind == V, _ALIVE_PU, _ALIVE_SIGMAS * read.sigma)
        odd = ~solution.problem.used | (solution.multiplier**2 > _ODD_SIGMAS**2 * posterior.weight)
        bus = tree.far_end(plan.branch, plan.bus)
        alive, dark, missed = (tree.sum_behind(bus[tells & rows]) for rows in (something, ~something, odd & ~something))
        return cls(alive, dark, missed, plan.branch[tells & something & (plan.kind != V)])


class Switches:
    """Lines marked as switches, open lines, and lines of next to no impedance."""

    def __init__(self, tableau: Tableau) -> None:
        self.tableau = tableau
        network = tableau.network
        found = [
            (int(branch), currents, ends)
            for group in network.series
            if group.currents is not None
            for branch, currents, ends in zip(group.branch, group.currents, group.ends.swapaxes(0, 1), strict=True)
            if isinstance(network.branches[branch], Line) and (ends >= 0).all()
        ]
        found.sort(key=lambda entry: not getattr(network.branches[entry[0]], "is_switch", False))
        self._branch = ints([branch for branch, _, _ in found])
        self._currents = [currents for _, currents, _ in found]
        self._ends = [ends for _, _, ends in found]
        self._buses = network.nodes.bus[ints([ends[:, 0] for ends in self._ends]).reshape(-1, 2)]

    def moves(self, posterior: Posterior, read: Problem, prices: Prices) -> list[Move]:
        """`read` is the problem with every reading in use. A move that must be tried has an infinite gain."""
        if not len(self._branch):
            return []
        circuit, witnesses = posterior.solution.problem.circuit, _Witnesses.hear(posterior, read)
        near_first = circuit.tree.parent[self._buses[:, 0]] != self._buses[:, 1]
        far = np.where(near_first, self._buses[:, 1], self._buses[:, 0])
        trials = [*self._openings(posterior, read, witnesses, far), *self._closings(posterior, witnesses, far)]
        price = prices.of(weight=SWITCH)
        return [
            Move(
                tuple(Cause(SETTING, int(self._branch[k]), value) for k, value in changes),
                gain,
                (price,) * len(changes),
            )
            for gain, changes in trials
        ]

    def _openings(self, posterior: Posterior, read: Problem, witnesses: "_Witnesses", far: Ints) -> Iterator[_Trial]:
        circuit, legs = posterior.solution.problem.circuit, self.tableau.network.legs
        buses, mean = circuit.network.device_bus[legs.device], read.prior.mean[: legs.n_device_legs]
        demand = circuit.tree.sum_behind(buses, mean.real) + 1j * circuit.tree.sum_behind(buses, mean.imag)
        looped, silent = self._looped(circuit, far), []
        for k in np.flatnonzero(circuit.closed[self._branch]).tolist():
            bus, ends = far[k], self._ends[k]
            if not circuit.reach.fed[ends].any():
                continue
            if looped[k]:
                yield self._freed(posterior, self._currents[k])[0], [(k, 0.0)]
            elif witnesses.alive[bus] <= witnesses.dark[bus]:
                gain = self._unloaded(posterior, ends[int(self._buses[k, 1] == bus)], demand[bus])
                if witnesses.missed[bus]:
                    silent.append((witnesses.alive[bus] - witnesses.dark[bus], -gain, k))
                else:
                    yield gain, [(k, 0.0)]
        yield from ((math.inf, [(k, 0.0)]) for _, _, k in sorted(silent)[:_NESTED])

    def _closings(self, posterior: Posterior, witnesses: "_Witnesses", far: Ints) -> Iterator[_Trial]:
        state, network = posterior.solution.state, self.tableau.network
        tree, closed = state.circuit.tree, state.circuit.closed[self._branch]
        for k in np.flatnonzero(~closed).tolist():
            ends, carries = self._ends[k], self._branch[k] in witnesses.carrying
            live = state.circuit.reach.fed[ends].any(axis=1)
            if live.all():
                gain, flow = self._freed(posterior, *ends)
                gain = math.inf if carries else gain
                one, other = (tree.is_behind(np.full(len(far), bus), far) for bus in self._buses[k])
                partners = np.flatnonzero(closed & (one != other)).tolist()
                partners.sort(key=lambda j: abs(np.abs(state.x[self._currents[j]]).sum() - flow))
                yield gain, [(k, 1.0)]
                yield from ((gain, [(k, 1.0), (j, 0.0)]) for j in partners[:_PARTNERS])
            elif live.any():
                # Where only some phases are dead, the meters of that part of the tree say nothing about them.
                island = tree.root[self._buses[k, int(live[0])]]
                apart = island not in tree.root[network.nodes.bus[network.source_nodes]]
                lead = witnesses.alive[island] - witnesses.dark[island] if apart else 0
                if carries or lead >= 0:
                    yield math.inf if carries or lead else self._freed(posterior, ends[int(live[1])])[0], [(k, 1.0)]

    def _looped(self, circuit: Circuit, far: Ints) -> Bools:
        network, tree = circuit.network, circuit.tree
        branch, tails, heads = network.bus_edges
        chords = circuit.closed[branch] & (tree.parent[tails] != heads) & (tree.parent[heads] != tails)
        sources = np.unique(network.nodes.bus[network.source_nodes])
        looped = np.isin(self._branch, branch[chords])
        for one, other in zip([*tails[chords], *sources], [*heads[chords], *tree.root[sources]], strict=True):
            looped |= tree.is_behind(np.full(len(far), one), far) != tree.is_behind(np.full(len(far), other), far)
        return looped

    def _multipliers(self, posterior: Posterior, equations: Ints) -> tuple[Floats, Floats]:
        rows = self.tableau.n_w + (2 * equations[:, None] + np.arange(2)).ravel()
        floating, multipliers = self.tableau.floating, self.tableau.multipliers(posterior.solution.point.z)
        free = np.repeat(~floating.is_anchor[equations], 2)
        spread = -posterior.covariance(rows[None])[0] * np.outer(free, free)
        return floating.relative(multipliers, equations).view(np.float64), spread

    def _freed(self, posterior: Posterior, equations: Ints, others: Ints | None = None) -> tuple[float, float]:
        """What freeing these equations explains, and the sum of the sizes of what they would be off by.

        With `others`, whatever is added to the one is taken from the other, as by a current between two buses.
        """
        t, spread = self._multipliers(posterior, equations if others is None else np.append(equations, others))
        if others is not None:
            between = np.kron([[1.0, -1.0]], np.eye(2 * len(others)))
            t, spread = between @ t, between @ spread @ between.T
        shift = np.linalg.lstsq(spread, t, rcond=1e-8)[0]
        return float(t @ shift), float(np.abs(shift.view(np.complex128)).sum())

    def _unloaded(self, posterior: Posterior, nodes: Ints, demand: complex) -> float:
        """What it explains if this demand, which the priors put behind these nodes, is not there."""
        v = posterior.solution.state.x[nodes]
        d = (-np.conj(demand) * v / max(np.vdot(v, v).real, 1e-9)).view(np.float64)
        multipliers, spread = self._multipliers(posterior, nodes)
        t, variance = float(d @ multipliers), float(d @ spread @ d)
        return t * t / variance if t > _LEAST_SHARE * variance > 0 else 0.0
