"""Hachtel's tableau for one network and one plan of meters.

With variables w = (x, θ), equations (g, h) of Jacobian A, and multipliers λ, each step solves

    [ −P  Aᵀ ] [Δw]   [ Pw − Aᵀλ ]      P = diag(0, I)        r = (−g, z − h)
    [  A  Σ  ] [Δλ] = [ r − Σλ   ]      Σ = diag(0, σ²)

The right side is exact and zero at the optimum, so factors from an earlier point, or an earlier scan, lead there too.
"""

import math
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from feedertwin.estimation.floating import FloatingSections
from feedertwin.estimation.parameters import Parameters
from feedertwin.estimation.plan import Plan
from feedertwin.estimation.priors import Prior
from feedertwin.estimation.probes import MeterJacobian
from feedertwin.network.jacobian import LegJacobian, kirchhoff_values, linear_pattern
from feedertwin.network.legs import EMF
from feedertwin.network.network import Circuit, LegState
from feedertwin.numerics.arrays import Bools, Complexes, Floats, Index, Ints, ints, owners
from feedertwin.numerics.factors import Factors
from feedertwin.numerics.jit import kernel
from feedertwin.numerics.structure import Structure

# A row that is not used stays in the tableau with this much more variance and no residual. It then tells nothing, the
# pattern never changes, and its diagonal of the inverse still gives the variance of what it should have read.
UNUSED = 1e10
OFFSET_SIGMA = 10.0  # radians
_NEAR_ZERO = 3.0  # sigmas


@dataclass(frozen=True, eq=False)
class Problem:
    circuit: Circuit
    prior: Prior
    value: Floats
    sigma: Floats
    used: Bools

    @cached_property
    def variance(self) -> Floats:
        return np.asarray(self.sigma**2 * np.where(self.used, 1.0, UNUSED))

    def without(self, rows: Ints | list[int]) -> "Problem":
        used = self.used.copy()
        used[rows] = False
        return replace(self, used=used)


@dataclass(frozen=True, eq=False)
class Point:
    """The model evaluated at z = (x, θ, λ). Angles in h include the offset."""

    z: Floats
    s: Complexes
    legs: LegState
    h: Floats
    gradient: Complexes
    residual: Floats  # z − h, of every row


class Tableau:
    def __init__(self, plan: Plan, parameters: Parameters, circuit: Circuit | None = None) -> None:
        """It serves every circuit of the network, and best those whose ungrounded sections are as in `circuit`."""
        network = plan.network
        self.floating = FloatingSections(circuit or network.circuit())
        self.network, self.plan, self.parameters = network, plan, parameters
        self.n_x = 2 * network.size
        self.n_w = self.n_x + parameters.size
        self.first_meter = self.n_w + self.n_x
        self.size = self.first_meter + len(plan)
        self.legs = LegJacobian.build(network, ints(parameters.leg), self.n_x + ints(parameters.column))
        self.meters = MeterJacobian.build(plan.probes, self.legs)

        rows, columns = linear_pattern(network)
        rows, columns = np.append(rows, self.legs.rows), np.append(columns, self.legs.columns)
        self._summed, sums, self._sum_scale = self.floating.summed(rows)
        self._replaced = np.flatnonzero(self.floating.is_anchor[rows // 2])
        theta, meters = np.arange(self.n_x, self.n_w), np.arange(self.first_meter, self.size)
        parts = [
            (self.n_w + rows, columns),
            (self.n_w + sums, columns[self._summed]),
            (self.first_meter + ints(self.meters.rows), ints(self.meters.columns)),
            (meters, meters),
            (np.append(theta, meters[plan.angles]), np.append(theta, np.full(len(plan.angles), self.n_w - 1))),
        ]
        rows, columns = (np.concatenate(side) for side in zip(*parts, *self._cliques(), strict=True))
        n_entries = sum(len(part) for part, _ in parts)
        self.structure = Structure.analyse(self._blocks(), rows, columns)
        self.factors = Factors(self.structure, rows[:n_entries], columns[:n_entries], np.float64)
        self._constants = np.append(np.full(len(theta), -1.0), np.full(len(plan.angles), OFFSET_SIGMA))
        self._circuit: tuple[Circuit, Complexes] | None = None

    def _blocks(self) -> Ints:
        """Each bus is a block, after one for each of its devices with that device's meters. The factors come last."""
        network, plan, parameters = self.network, self.plan, self.parameters
        n_devices = len(network.devices)
        stride = n_devices + 1
        unknown = np.repeat(network.unknown_rank, 2) * stride + n_devices
        device = network.bus_rank[network.device_bus] * stride + np.arange(n_devices)
        source = network.branch_rank[: len(network.feeder.sources)] * stride + n_devices
        last = len(network.bus_rank) * stride + np.arange(len(parameters.factors) + 1)
        theta = np.repeat(np.concatenate([device, source, last]), [*np.diff(parameters.group_start), 1])
        rank = np.where(plan.branch >= 0, network.branch_rank[plan.branch], network.bus_rank[plan.bus])
        meter = np.where(plan.device >= 0, np.append(device, 0)[plan.device], rank * stride + n_devices)
        return np.concatenate([unknown, theta, unknown, meter])

    def _cliques(self) -> list[tuple[Ints, Ints]]:
        """Entries of zero that put all the variables of each device, and of each branch, in the inverse's pattern."""
        network, ports = self.network, self.network.ports
        group = self.parameters.leg_group[self.legs.leg]
        pairs = [(self.n_x + self.parameters.group_start[group], ints(self.legs.column))]
        earliest = np.zeros(len(network.branches), np.int64)
        first = network.unknown_rank[ports.slot_unknown] == network.branch_rank[ports.slot_branch]
        earliest[ports.slot_branch[first]] = ports.slot_unknown[first]
        anchor = 2 * earliest[ports.slot_branch]
        return pairs + [(anchor, 2 * ports.slot_unknown + shift) for shift in (0, 1, self.n_w, self.n_w + 1)]

    def x(self, z: Floats) -> Complexes:
        return z[: self.n_x].view(np.complex128)

    def theta(self, z: Floats) -> Floats:
        return z[self.n_x : self.n_w]

    def multipliers(self, z: Floats) -> Complexes:
        """Those of Kirchhoff's equations."""
        return z[self.n_w : self.first_meter].view(np.complex128)

    def coefficients(self, circuit: Circuit) -> Complexes:
        if self._circuit is None or self._circuit[0] is not circuit:
            self._circuit = circuit, self.plan.probes.coefficients(circuit)
        return self._circuit[1]

    def powers(self, prior: Prior, theta: Floats) -> Complexes:
        """s₀ + Lθ."""
        s = prior.mean.copy()
        _spread(self.parameters.leg, self.parameters.column, prior.loading, theta, s)
        return s

    def evaluate(
        self, problem: Problem, z: Floats, offset: float, legs: LegState, g: Complexes, frozen: bool = False
    ) -> Point:
        """Evaluate the legs and the meters, and add the legs' currents to g."""
        x, s = self.x(z), self.powers(problem.prior, self.theta(z))
        problem.circuit.draw(x, s, legs, g, frozen=frozen)
        h, gradient = self.plan.probes.measure(self.coefficients(problem.circuit), x, legs.current)
        residual = problem.value - h
        if len(angles := self.plan.angles):
            h[angles] += offset + OFFSET_SIGMA * z[self.n_w - 1]
            turn = (problem.value[angles] - h[angles] + math.pi) % (2 * math.pi) - math.pi
            # A phasor of zero has no angle to disagree with.
            term = self.plan.probes.term_start[angles]
            residual[angles] = turn * ((gradient[2 * term] != 0) | (gradient[2 * term + 1] != 0))
        return Point(z, s, legs, h, gradient, residual)

    def right_side(self, problem: Problem, point: Point, g: Complexes) -> tuple[Floats, float]:
        """The step's right side, and the largest of its meter rows in sigmas."""
        z, legs, probes = point.z, self.network.legs, self.plan.probes
        multipliers = self.multipliers(z)
        right = np.empty(self.size)
        pull = problem.circuit.multiply(multipliers.conj())
        np.negative(g.view(np.float64), out=right[self.n_w : self.first_meter])
        on_legs = np.zeros(len(legs.head), complex)
        worst = _meter_rows(
            probes.term_start, probes.start, probes.column, self.coefficients(problem.circuit), point.gradient,
            point.residual, problem.variance, problem.used, z[self.first_meter :], right[self.first_meter :],
            pull, on_legs,
        )  # fmt: skip
        _variable_rows(
            legs.head, legs.tail, legs.law, point.legs.slopes, multipliers, on_legs, pull,
            self.parameters.leg, self.parameters.column, problem.prior.loading, self.theta(z), right,
        )  # fmt: skip
        if len(self.plan.angles):
            right[self.n_w - 1] -= OFFSET_SIGMA * z[self.first_meter + self.plan.angles].sum()
        return right, worst

    def variances(self, problem: Problem, point: Point, curved: bool = False) -> Floats:
        """Σ for the meter rows.

        |I| has a kink at zero, which the iteration circles when a meter pulls the current towards it. That meter's
        ACROSS row then gets the weight (h − z) / σ²h, the missing second derivative, which restores Newton's step.
        """
        variance, rows = problem.variance, self.plan.currents
        if len(rows):
            sigma, value, h = problem.sigma[rows], problem.value[rows], point.h[rows]
            wanted = problem.used[rows] & (curved | (value < _NEAR_ZERO * sigma))
            if wanted.any():
                share = np.clip((h - value) / np.maximum(h, 1e-3 * sigma), 1 / UNUSED, 1.0)
                variance = variance.copy()
                variance[self.plan.across] = sigma**2 / np.where(wanted, share, 1 / UNUSED)
        return variance

    def leg_entries(self, problem: Problem, point: Point) -> Complexes:
        entries = np.empty(len(self.legs.leg), complex)
        self.legs.evaluate(self.legs.moves(problem.prior.loading), point.legs.slopes, entries)
        return entries

    def factor(self, problem: Problem, point: Point, curved: bool = False) -> None:
        entries = self.leg_entries(problem, point)
        meters = self.meters.values(self.coefficients(problem.circuit), point.gradient, entries)
        rest = meters, self.variances(problem, point, curved), self._constants
        spare = len(self._summed) + sum(map(len, rest))
        values = kirchhoff_values(problem.circuit, self.legs, entries, spare)
        np.concatenate([values[self._summed] * self._sum_scale, *rest], out=values[len(values) - spare :])
        values[self._replaced] = 0.0
        self.factors.factor(values)

    def solve(self, right: Floats) -> Floats:
        """K⁻¹ right, with the present factors. `right` is overwritten."""
        if not len(self.floating.anchors):
            return self.factors.solve(right)
        self.floating.sum_rows(self.multipliers(right))
        step = self.factors.solve(right)
        self.floating.restore(self.multipliers(step))
        return step

    def describe(self, unknown: int) -> str:
        """Where in the feeder an unknown of the tableau lies."""
        block = self.structure.block[self.structure.place[unknown]]
        later = self.structure.order[self.structure.start[block] :]
        voltage = later[later < 2 * len(self.network.nodes)]
        nodes = self.network.nodes
        return f"bus {nodes.bus_names[nodes.bus[voltage[0] // 2]]}" if len(voltage) else "the common factors"

    def column(self, unknown: int) -> Floats:
        """One column of the inverse, from the present factors."""
        unit = np.zeros(self.size)
        unit[unknown] = 1.0
        return self.solve(unit)

    @cached_property
    def column_group(self) -> Ints:
        return owners(self.parameters.group_start)


@kernel
def _spread(leg: Index, column: Index, loading: Complexes, theta: Floats, s: Complexes) -> None:
    for e in range(len(leg)):
        amount = theta[column[e]]
        s[leg[e]] += complex(loading[e].real * amount, loading[e].imag * amount)


@kernel
def _meter_rows(
    term_start: Index,
    start: Index,
    column: Index,
    coefficients: Complexes,
    gradient: Complexes,
    residual: Floats,
    variance: Floats,
    used: Bools,
    multiplier: Floats,
    right: Floats,
    on_x: Complexes,
    on_legs: Complexes,
) -> float:
    """right = r − Σλ. The slopes of λᵀh are added up as complex numbers c, such that dφ = Re(c dy) for a variable y."""
    n, worst = len(on_x), 0.0
    for row in range(len(right)):
        if not used[row]:
            multiplier[row] = right[row] = 0.0
            continue
        right[row] = residual[row] - variance[row] * multiplier[row]
        worst = max(worst, right[row] * right[row] / variance[row])
        for probe in range(2 * term_start[row], 2 * term_start[row + 1]):
            slope = gradient[probe] * multiplier[row]
            for e in range(start[probe], start[probe + 1]):
                if column[e] < n:
                    on_x[column[e]] += slope * coefficients[e]
                else:
                    on_legs[column[e] - n] += slope * coefficients[e]
    return math.sqrt(worst)


@kernel
def _variable_rows(
    head: Ints,
    tail: Ints,
    law: Ints,
    slopes: Complexes,
    multipliers: Complexes,
    on_legs: Complexes,
    on_x: Complexes,
    leg: Index,
    column: Index,
    loading: Complexes,
    theta: Floats,
    right: Floats,
) -> None:
    """right = Pw − Aᵀλ, by the chain rule back from the legs' currents to their voltages and parameters."""
    for k in range(len(head)):
        across = multipliers[head[k]] - multipliers[tail[k]] if tail[k] >= 0 else multipliers[head[k]]
        slope = on_legs[k] + across.conjugate()
        if law[k] != EMF:
            on_voltage = complex((slope * slopes[k, 0]).real, -(slope * slopes[k, 1]).real)
            on_x[head[k]] += on_voltage
            if tail[k] >= 0:
                on_x[tail[k]] -= on_voltage
        on_legs[k] = complex((slope * slopes[k, 2]).real, (slope * slopes[k, 3]).real)
    first = 2 * len(on_x)
    for k in range(len(on_x)):
        right[2 * k], right[2 * k + 1] = -on_x[k].real, on_x[k].imag
    for j in range(len(theta)):
        right[first + j] = theta[j]
    for e in range(len(leg)):
        right[first + column[e]] -= on_legs[leg[e]].real * loading[e].real + on_legs[leg[e]].imag * loading[e].imag
