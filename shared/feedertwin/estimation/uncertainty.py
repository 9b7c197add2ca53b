"""Variances from the tableau's inverse, which is [[−Cov w, ·], [·, W]] with W = Cov λ."""

from functools import cached_property

import numpy as np

from feedertwin.estimation import sigmas
from feedertwin.estimation.solver import Solution, Solver
from feedertwin.estimation.tableau import UNUSED, Tableau
from feedertwin.numerics.arrays import Floats, Index, Ints, index, ints, owners
from feedertwin.numerics.cliques import Cliques, blocks


class Lookups:
    """Where the entries that are asked for at every scan lie in the inverse of one tableau."""

    def __init__(self, tableau: Tableau) -> None:
        self.tableau = tableau

    def _diagonal(self, first: int, last: int) -> Index:
        return self.tableau.structure.locate(np.arange(first, last), np.arange(first, last))

    @cached_property
    def meters(self) -> Index:
        return self._diagonal(self.tableau.first_meter, self.tableau.size)

    @cached_property
    def parameters(self) -> Index:
        return self._diagonal(self.tableau.n_x, self.tableau.n_w)

    @cached_property
    def nodes(self) -> Index:
        """[nodes, 3]: the upper triangle of each voltage's real and imaginary part."""
        pairs = np.arange(2 * len(self.tableau.network.nodes)).reshape(-1, 2)
        return index(blocks(self.tableau.structure, pairs)[:, *np.triu_indices(2)])

    @cached_property
    def devices(self) -> Cliques:
        network, legs = self.tableau.network, self.tableau.legs
        n = legs.start[network.legs.n_device_legs]
        groups = network.legs.device[legs.leg[:n]]
        return Cliques.build(self.tableau.structure, groups, ints(legs.column[:n]), len(network.devices))

    @cached_property
    def branches(self) -> tuple[Cliques, Index, Index]:
        """The cliques, and within them the place of each slot's own unknown and of each entry of F."""
        ports, n_slots = self.tableau.network.ports, len(self.tableau.network.ports.slot_branch)
        groups = np.concatenate([ports.slot_branch, ports.slot_branch[owners(ports.f_start)]])
        unknowns = 2 * np.concatenate([ports.slot_unknown, ports.f_column])
        n_groups = len(self.tableau.network.branches)
        cliques = Cliques.build(self.tableau.structure, np.tile(groups, 2), np.append(unknowns, unknowns + 1), n_groups)
        local = cliques.local[: len(groups)].copy()
        return Cliques(cliques.size, cliques.where_start, cliques.where, index([])), local[:n_slots], local[n_slots:]


class Posterior:
    """A solution with its covariances. It stays valid when the solver moves on."""

    def __init__(self, solution: Solution, solver: Solver, lookups: Lookups) -> None:
        solver.prepare(solution)
        self.solution, self.lookups = solution, lookups
        self.tableau = solution.tableau
        self.inverse: Floats = self.tableau.factors.invert()

    @cached_property
    def weight(self) -> Floats:
        """W's diagonal by meter row. For a row in use, 1 / W is the variance of its disagreement with all the rest."""
        return np.maximum(self.inverse[self.lookups.meters], 0.0)

    @cached_property
    def reading_variance(self) -> Floats:
        """The variance of the estimate of what each row measures."""
        problem = self.solution.problem
        own = problem.sigma**2
        unused = 1 / np.maximum(self.weight, 1e-300) - UNUSED * own
        return np.maximum(np.where(problem.used, own - own * own * self.weight, unused), 0.0)

    @cached_property
    def theta_variance(self) -> Floats:
        return -self.inverse[self.lookups.parameters]

    @cached_property
    def dof(self) -> int:
        problem = self.solution.problem
        return max(
            round(problem.used.sum() - (1 + self.inverse[self.lookups.parameters[problem.prior.vague]]).sum()), 0
        )

    def covariance(self, unknowns: Ints) -> Floats:
        """[G, k, k], for groups [G, k] of variables that lie in one bus, branch or device."""
        return -self.inverse[blocks(self.tableau.structure, unknowns)]

    @cached_property
    def voltage_sigma(self) -> Floats:
        out = np.empty(len(self.lookups.nodes))
        sigmas.of_voltages(self.solution.state.x, self.lookups.nodes, self.inverse, out)
        return out

    @cached_property
    def _device_sigmas(self) -> tuple[Floats, Floats]:
        network, legs, cliques = self.tableau.network, self.tableau.legs, self.lookups.devices
        state, entries = self.solution.state, self.tableau.leg_entries(self.solution.problem, self.solution.point)
        first = network.legs.n_load_legs
        by_leg, by_device = np.empty((2, network.legs.n_device_legs - first)), np.empty((2, len(network.devices)))
        sigmas.of_devices(
            network.legs.start, legs.start, cliques.local, legs.unit_moves, entries, state.leg_voltage,
            state.leg_current, cliques.size, cliques.where_start, cliques.where, self.inverse, by_leg, by_device,
        )  # fmt: skip
        return by_leg, by_device

    @property
    def generator_leg_sigma(self) -> Floats:
        """[2, the generators' legs]: of P and Q."""
        return self._device_sigmas[0]

    @property
    def device_sigma(self) -> Floats:
        """[2, devices]: of P and Q."""
        return self._device_sigmas[1]

    @cached_property
    def slot_sigma(self) -> Floats:
        """[3, slots]: of P, Q and the current's magnitude."""
        network, state = self.tableau.network, self.solution.state
        cliques, own, local = self.lookups.branches
        out = np.zeros((3, len(own)))
        sigmas.of_slots(
            network.slot_start, network.ports.f_start, own, local, state.circuit.flows,
            state.x[network.ports.slot_unknown], state.slot_current,
            cliques.size, cliques.where_start, cliques.where, self.inverse, out,
        )  # fmt: skip
        return out
