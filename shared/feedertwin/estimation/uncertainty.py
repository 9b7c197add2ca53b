"""Variances from the tableau's inverse, which is [[−Cov w, ·], [·, W]] with W = Cov λ."""

import math
from functools import cached_property

import numpy as np

from feedertwin.estimation.solver import Solution, Solver
from feedertwin.estimation.tableau import UNUSED, Tableau
from feedertwin.numerics.arrays import Complexes, Floats, Index, Ints, index, ints, owners
from feedertwin.numerics.cliques import Cliques, blocks
from feedertwin.numerics.jit import kernel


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
        return blocks(self.tableau.structure, np.arange(2 * len(self.tableau.network.nodes)).reshape(-1, 2))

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
        return max(round(problem.used.sum() - (1 - self.theta_variance[problem.prior.vague]).sum()), 0)

    def covariance(self, unknowns: Ints) -> Floats:
        """[G, k, k], for groups [G, k] of variables that lie in one bus, branch or device."""
        return -self.inverse[blocks(self.tableau.structure, unknowns)]

    @cached_property
    def voltage_sigma(self) -> Floats:
        out = np.empty(len(self.lookups.nodes))
        _voltage_sigmas(self.solution.state.x, self.lookups.nodes, self.inverse, out)
        return out

    @cached_property
    def _device_sigmas(self) -> tuple[Floats, Floats]:
        network, legs, cliques = self.tableau.network, self.tableau.legs, self.lookups.devices
        state, entries = self.solution.state, self.tableau.leg_entries(self.solution.problem, self.solution.point)
        by_leg, by_device = np.empty((2, network.legs.n_device_legs)), np.empty((2, len(network.devices)))
        _device_sigmas(
            network.legs.start, legs.start, cliques.local, legs.unit_moves, entries, state.leg_voltage,
            state.leg_current, cliques.size, cliques.where_start, cliques.where, self.inverse, by_leg, by_device,
        )  # fmt: skip
        return by_leg, by_device

    @property
    def leg_sigma(self) -> Floats:
        """[2, device legs]: of P and Q."""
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
        _slot_sigmas(
            network.slot_start, network.ports.f_start, own, local, state.circuit.flows,
            state.x[network.ports.slot_unknown], state.slot_current,
            cliques.size, cliques.where_start, cliques.where, self.inverse, out,
        )  # fmt: skip
        return out


@kernel
def _voltage_sigmas(x: Complexes, where: Index, inverse: Floats, out: Floats) -> None:
    """The covariance of (Re v, Im v), taken along v."""
    for k in range(len(out)):
        re, im = x[k].real, x[k].imag
        total = re * re * inverse[where[k, 0, 0]] + 2 * re * im * inverse[where[k, 0, 1]]
        total += im * im * inverse[where[k, 1, 1]]
        out[k] = math.sqrt(max(-total, 0.0) / (re * re + im * im + 1e-300))


@kernel
def _pair_sigmas(slope: Complexes, block: Floats, n: int) -> tuple[float, float]:
    """The sigmas of the real and the imaginary part of Σ slope·w, given the block −Cov w."""
    real = imaginary = 0.0
    for a in range(n):
        row_real = row_imaginary = 0.0
        for b in range(n):
            row_real += block[a * n + b] * slope[b].real
            row_imaginary += block[a * n + b] * slope[b].imag
        real -= slope[a].real * row_real
        imaginary -= slope[a].imag * row_imaginary
    return math.sqrt(max(real, 0.0)), math.sqrt(max(imaginary, 0.0))


@kernel
def _device_sigmas(
    leg_start: Ints,
    start: Ints,
    local: Index,
    voltage_slope: Complexes,
    current_slope: Complexes,
    u: Complexes,
    i: Complexes,
    size: Index,
    where_start: Index,
    where: Index,
    inverse: Floats,
    by_leg: Floats,
    by_device: Floats,
) -> None:
    """dS = conj(i) du + u conj(di), for each leg and for each device's sum."""
    widest = 1
    for n in size:
        widest = max(widest, int(n))
    block, slope, total = np.empty(widest * widest), np.empty(widest, np.complex128), np.empty(widest, np.complex128)
    for device in range(len(size)):
        n = int(size[device])
        for e in range(n * n):
            block[e] = inverse[where[where_start[device] + e]]
        for a in range(n):
            total[a] = 0.0
        for leg in range(leg_start[device], leg_start[device + 1]):
            for a in range(n):
                slope[a] = 0.0
            for e in range(start[leg], start[leg + 1]):
                change = i[leg].conjugate() * voltage_slope[e] + u[leg] * current_slope[e].conjugate()
                slope[local[e]] += change
                total[local[e]] += change
            by_leg[0, leg], by_leg[1, leg] = _pair_sigmas(slope, block, n)
        by_device[0, device], by_device[1, device] = _pair_sigmas(total, block, n)


@kernel
def _slot_sigmas(
    slot_start: Ints,
    f_start: Ints,
    own: Index,
    local: Index,
    flows: Complexes,
    v: Complexes,
    i: Complexes,
    size: Index,
    where_start: Index,
    where: Index,
    inverse: Floats,
    out: Floats,
) -> None:
    """di = F dx, dS = conj(i) dv + v conj(di), and d|i| = Re(conj(i) di) / |i|.

    All three follow from the moments of di with itself and with dv, so a slot needs one product with its block.
    """
    widest = 1
    for n in size:
        widest = max(widest, int(n))
    block, with_real, with_imaginary = np.empty(widest * widest), np.empty(widest), np.empty(widest)
    for branch in range(len(size)):
        n = size[branch]
        for e in range(n * n):
            block[e] = -inverse[where[where_start[branch] + e]]
        for slot in range(slot_start[branch], slot_start[branch + 1]):
            # The covariances of every variable with Re di and with Im di.
            for a in range(n):
                with_real[a] = with_imaginary[a] = 0.0
            first, last = np.uint64(f_start[slot]), np.uint64(f_start[slot + 1])
            for e in range(first, last):
                g, b, row = flows[e].real, flows[e].imag, local[e] * n
                for a in range(n):
                    with_real[a] += g * block[row + a] - b * block[row + n + a]
                    with_imaginary[a] += b * block[row + a] + g * block[row + n + a]
            rr = ri = ii = 0.0
            for e in range(first, last):
                g, b, at = flows[e].real, flows[e].imag, local[e]
                rr += g * with_real[at] - b * with_real[at + 1]
                ri += g * with_imaginary[at] - b * with_imaginary[at + 1]
                ii += b * with_imaginary[at] + g * with_imaginary[at + 1]

            at, current, voltage = own[slot], i[slot], v[slot]
            vv = block[at * n + at], block[at * n + at + 1], block[(at + 1) * n + at + 1]
            for part in range(2):
                # dP and dQ are each x·Re dv + y·Im dv + c·Re di + d·Im di.
                x, y = (-current.imag, current.real) if part else (current.real, current.imag)
                c, d = (voltage.imag, -voltage.real) if part else (voltage.real, voltage.imag)
                variance = x * x * vv[0] + 2 * x * y * vv[1] + y * y * vv[2] + c * c * rr + 2 * c * d * ri + d * d * ii
                variance += 2 * c * (x * with_real[at] + y * with_real[at + 1])
                variance += 2 * d * (x * with_imaginary[at] + y * with_imaginary[at + 1])
                out[part, slot] = math.sqrt(max(variance, 0.0))
            x, y, square = current.real, current.imag, current.real**2 + current.imag**2
            out[2, slot] = math.sqrt(max((x * x * rr + 2 * x * y * ri + y * y * ii) / square if square else rr, 0.0))
