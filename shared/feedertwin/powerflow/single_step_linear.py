"""The linear part of the single-step method: one sparse factorisation, applied to many scenarios at once."""

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

from feedertwin.errors import SolveError
from feedertwin.network.legs import ABOVE, BELOW, C0, C1, C2, MAX, MIN, P_CURVE, POWER, Q_CURVE
from feedertwin.network.network import Circuit
from feedertwin.network.nodes import GROUND
from feedertwin.network.state import LIVE_PU
from feedertwin.numerics.arrays import Complexes, Floats, Ints, ints
from feedertwin.numerics.jit import kernel
from feedertwin.numerics.sparse import Sparse, incidence
from feedertwin.powerflow.voltage_control import VoltageControl

_NEAR = 0.6
AS_POWER, AS_IMPEDANCE = range(2)


class Response:
    """A circuit without load, x₀, and what the legs' currents do to it.

    The currents are those at the `anchor`: x₀, or voltages `around` which the answers should be best. Each leg is split
    into a constant power and a constant impedance that together have its value and its slope there.
    """

    def __init__(self, circuit: Circuit, around: Complexes | None = None) -> None:
        self.circuit, network = circuit, circuit.network
        legs, n, size = network.legs, network.legs.n_device_legs, network.size
        self._incidence = incidence(legs.head, legs.tail, size)

        # Where only loads hold a node's voltage there is no state without load, so those loads join the network.
        wired, floating = np.append(circuit.reach.wired, True), np.append(circuit.floating, -1)
        head, tail = legs.head[:n], legs.tail[:n]
        held = circuit.reach.live[head] & (~wired[head] | ~wired[tail] | (floating[head] != floating[tail]))
        admittance = np.append(held * legs.power[:n].conj() / legs.rated_pu[:n] ** 2, np.zeros(len(legs.source)))
        loads = self._incidence @ sparse.diags_array(admittance) @ self._incidence.T
        m = sparse.csc_array((circuit.entries, network.pattern()), shape=(size, size)) + loads
        m.eliminate_zeros()
        try:
            lu = splu(sparse.csc_array(m), permc_spec="MMD_AT_PLUS_A", diag_pivot_thresh=0.01)
        except RuntimeError:
            raise SolveError("the network's equations are singular; check the grounding of its sections") from None
        lower, upper = sparse.tril(lu.L, -1, "csc"), sparse.triu(lu.U, 1, "csc")
        self._factors = (
            *(ints(lower.indptr), ints(lower.indices), lower.data),
            *(ints(upper.indptr), ints(upper.indices), upper.data, 1 / lu.U.diagonal()),
        )
        row = np.append(ints(lu.perm_r), GROUND)
        self._ends, self.place = (row[legs.head], row[legs.tail]), ints(lu.perm_c)

        self.included = np.append(held, np.ones(len(legs.source), dtype=bool))
        emf = self._incidence[:, n:] @ legs.power[n:]
        self.x0: Complexes = np.zeros(size, complex)
        for _ in range(3):  # `multiply` is exact enough to recover the voltage to ground of an ungrounded section
            self.x0 -= lu.solve(circuit.multiply(self.x0) + loads @ self.x0 + emf)
        self.anchor = self.x0
        if around is not None:
            near = np.abs(around - self.x0) < _NEAR * np.abs(self.x0)  # not so where a switch has changed the supply
            self.anchor = np.where(near | (np.abs(around) + np.abs(self.x0) < 2 * LIVE_PU), around, self.x0)
        self.u0: Complexes = (self._incidence.T @ self.x0)[:n]
        self.u: Complexes = (self._incidence.T @ self.anchor)[:n]
        self.slopes = self._slopes(limited=around is not None)
        self.at_rest = np.append(admittance[:n] * self.u0, legs.power[n:])

    def _slopes(self, limited: bool) -> Complexes:
        """[2, 2, legs]: the current, as a power and as an impedance, by P and by Q.

        If `limited`, a leg outside its voltage limits is an impedance. The voltage without load says nothing of that.
        """
        legs, u = self.circuit.network.legs, self.u
        n, laws = len(u), legs.laws[legs.law[: len(u)]]
        live = np.abs(u) > LIVE_PU
        m = np.where(live, np.abs(u), 1.0) / legs.rated_pu[:n]
        linear = [self.included[:n], limited & (m < laws[:, MIN]), limited & (m > laws[:, MAX])]
        slopes = np.zeros((2, 2, len(legs.head)), complex)
        for part, (at, unit) in enumerate(((P_CURVE, 1.0), (Q_CURVE, -1j))):
            c0, c1, bent = laws[:, at + C0], laws[:, at + C1] * m, laws[:, at + C2] * m ** laws[:, at + POWER]
            impedance = (c1 + bent * laws[:, at + POWER]) / 2
            admittance = np.select(linear, [1.0, laws[:, at + BELOW], laws[:, at + ABOVE]])
            shares = np.where(
                np.any(linear, axis=0), [0 * m, admittance * m * m], [c0 + c1 + bent - impedance, impedance]
            )
            slopes[:, part, :n] = shares * unit * live / np.where(live, u, 1.0).conj()
        slopes[AS_IMPEDANCE, :, n:] = [[1.0], [1j]]
        return slopes

    def respond(self, s: Complexes, slopes: Complexes) -> Complexes:
        """−M⁻¹ of the currents of powers s [k, legs], given slopes [2, legs]. Unknown i is in row `place[i]`."""
        x = np.zeros((len(self.x0), len(s)), complex)
        _inject(*self._ends, slopes, s, x)
        _substitute(*self._factors, x)
        return x

    def solve(self, leg_current: Complexes) -> Complexes:
        """x for these currents."""
        as_is = np.array([[1.0], [1.0j]]).repeat(len(leg_current), axis=1)
        return np.asarray(self.x0 + self.respond((leg_current - self.at_rest)[None], as_is)[self.place, 0])


class Holding:
    """Generators that hold their voltage. To first order each is a source of that magnitude (equation 17)."""

    def __init__(self, response: Response, control: VoltageControl) -> None:
        legs, own, u = response.circuit.network.legs, control.legs, response.u[control.legs]
        self.control, count = control, len(control.devices)
        # A unit's reactive power is solved for, so that of the scenario must not count as well.
        response.slopes[:, 1, own] = 0.0
        live = np.abs(u) > LIVE_PU
        self.slopes = np.zeros((2, len(legs.head)), complex)
        self.slopes[1, own] = -1j * live / np.where(live, u, 1.0).conj()
        self.powers = np.zeros((count, len(legs.head)), complex)
        self.powers[control.unit, own] = -1j * control.share
        self.effect = response.respond(self.powers, self.slopes)

        along = live * u.conj() / np.maximum(np.abs(u), LIVE_PU) * control.share / legs.rated_pu[own]
        across = np.concatenate([along, -along * (legs.tail[own] != GROUND)])
        places = np.tile(control.unit, 2), response.place[np.concatenate([legs.head[own], legs.tail[own]])]
        self._voltage: Sparse = sparse.csr_array((across, places), shape=(count, len(response.x0)))
        self._short = control.target - np.bincount(control.unit, (along * response.u0[own]).real)
        self._slope: Floats = np.asarray(self._voltage @ self.effect).real
        self._inverse = np.linalg.pinv(self._slope, 1e-10)

    def reactive(self, by_power: Complexes, by_impedance: Complexes) -> Floats:
        """[3, units, k]: what cancels each of these two responses, and what lifts x₀ to the set points."""
        errors = -np.stack([(self._voltage @ by_power).real, (self._voltage @ by_impedance).real])
        errors = np.concatenate([errors, np.broadcast_to(self._short[:, None], errors[:1].shape)])
        q: Floats = self._inverse @ errors
        total, least, most = q.sum(axis=0).T, self.control.least, self.control.most
        for k in np.flatnonzero(((total < least) | (total > most)).any(axis=1)).tolist():
            q[:, :, k] = self._limited(errors[:, :, k], q[:, :, k])
        return q

    def _limited(self, errors: Floats, q: Floats) -> Floats:
        """A unit at a limit is a constant power. The furthest beyond goes first, since that may relieve the others."""
        free, least, most = np.ones(q.shape[1], dtype=bool), self.control.least, self.control.most
        while (beyond := np.abs(q.sum(axis=0) - (held := np.clip(q.sum(axis=0), least, most))) * free).any():
            unit = beyond.argmax()
            free[unit], q[:, unit] = False, (held[unit], 0.0, 0.0)
            left = errors[:, free] - q[:, ~free] @ self._slope[np.ix_(free, ~free)].T
            q[:, free] = left @ np.linalg.pinv(self._slope[np.ix_(free, free)], 1e-10).T
        return q


@kernel
def _inject(head: Ints, tail: Ints, slopes: Complexes, s: Complexes, x: Complexes) -> None:
    """x [unknowns, k] −= the legs' currents."""
    for leg in range(len(head)):
        by_p, by_q = slopes[0, leg], slopes[1, leg]
        for k in range(len(s)):
            p, q = s[k, leg].real, s[k, leg].imag
            current = complex(by_p.real * p + by_q.real * q, by_p.imag * p + by_q.imag * q)
            x[head[leg], k] -= current
            if tail[leg] >= 0:
                x[tail[leg], k] += current


@kernel
def _substitute(
    lower_start: Ints,
    lower_row: Ints,
    lower: Complexes,
    upper_start: Ints,
    upper_row: Ints,
    upper: Complexes,
    inverse_diagonal: Complexes,
    x: Complexes,
) -> None:
    """x ← U⁻¹ L⁻¹ x, for factors in compressed columns. The scenarios are the inner loop."""
    n, width = x.shape
    for j in range(n):
        for e in range(lower_start[j], lower_start[j + 1]):
            factor, target, source = lower[e], x[lower_row[e]], x[j]
            for k in range(width):
                target[k] -= factor * source[k]
    for j in range(n - 1, -1, -1):
        factor, source = inverse_diagonal[j], x[j]
        for k in range(width):
            source[k] *= factor
        for e in range(upper_start[j], upper_start[j + 1]):
            factor, target = upper[e], x[upper_row[e]]
            for k in range(width):
                target[k] -= factor * source[k]
