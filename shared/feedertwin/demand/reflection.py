"""How much of each leg's power every meter sees.

A meter's current is I = cᵀx + dᵀi, and Kirchhoff's laws are M x + E i = 0 for the legs' currents i. M is symmetric, so
one solve gives I = aᵀi with a = d − Eᵀ M⁻¹ c. At the unloaded voltages, the meter's complex power is then R s, with
R = U · conj(a) / u. R is 1 for a wye load behind the meter on its phase. A leg of a delta, or one on the secondary of a
delta-wye transformer, shows on two phases, as 1/√3 at ±30°.
"""

from dataclasses import dataclass

import numpy as np
from scipy.sparse import coo_array, csr_array

from feedertwin.estimation.plan import Plan
from feedertwin.estimation.probes import I_SIZE
from feedertwin.network.network import Circuit
from feedertwin.network.state import State
from feedertwin.numerics.arrays import Bools, Complexes, Floats, Ints, ints, sum_by
from feedertwin.powerflow.sweep import Sweep

_TRACE = 1e-4  # of the loads: enough to hold the nodes that only loads hold
_NOTHING = 5e-3  # of a leg's current: what magnetising and charging divert
_LIVE_PU = 0.3


@dataclass(frozen=True, eq=False)
class Reflection:
    """By row of the plan."""

    shares: csr_array  # R [rows, device legs], complex
    usable: Bools  # a power or a current that says something of the demand
    local: Bools  # on a device or a bus, not on a branch
    voltage: Floats  # |U| of the row's first term, unloaded
    node: Ints  # the head of that term
    coefficients: Complexes  # of the plan's probes
    idle: Complexes  # the unloaded unknowns

    @classmethod
    def build(cls, plan: Plan, circuit: Circuit, sweep: Sweep) -> "Reflection":
        """`sweep` is kept for this alone, since it keeps the factors of the loads that it first meets."""
        network, probes = circuit.network, plan.probes
        legs, n = network.legs, network.legs.n_device_legs
        trace = legs.power.copy()
        trace[:n] = _TRACE * np.maximum(np.abs(trace[:n]), 1e-3)
        # A capacitor answers to every load's voltage drop. Left in, it would show each meter a little of all of them.
        banks = (bank.id for bank in network.feeder.capacitors)
        shunts = {name: 0.0 for name in banks if network.branch_index[name] not in network.bus_edges[0]}
        bare = network.circuit({**circuit.settings, **shunts}) if shunts else circuit
        idle = sweep.solve(bare, trace, tolerance=np.inf).state
        factors = sweep.prepare(bare, trace)
        shape = 2 * len(probes.term_slot), network.size + n
        forms = csr_array((probes.coefficients(bare), ints(probes.column), ints(probes.start)), shape=shape)
        voltages, currents = np.asarray(forms[::2, : network.size] @ idle.x), forms[1::2].tocsr()

        wanted = (plan.is_power | (plan.kind == I_SIZE))[probes.term_row] & (np.abs(voltages) > _LIVE_PU)
        direct = currents[:, network.size :].tocoo()
        terms, seen, shares = [ints(direct.row)], [ints(direct.col)], [direct.data.astype(complex)]
        solved: dict[int, tuple[Ints, Complexes]] = {}
        for on_branch in np.flatnonzero(wanted & (probes.term_slot >= 0)).tolist():
            if (slot := int(probes.term_slot[on_branch])) not in solved:
                right, own = np.zeros(network.size, complex), slice(*currents.indptr[on_branch : on_branch + 2])
                np.add.at(right, currents.indices[own], currents.data[own])
                adjoint = np.append(factors.solve(right), 0.0)  # the last place is the ground
                share = adjoint[legs.tail[:n]] - adjoint[legs.head[:n]]
                found = np.flatnonzero(np.abs(share) > _NOTHING)
                solved[slot] = found, share[found]
            terms.append(np.full(len(solved[slot][0]), on_branch))
            seen.append(solved[slot][0])
            shares.append(solved[slot][1])
        term, leg, share = np.concatenate(terms), np.concatenate(seen), np.concatenate(shares)
        kept = wanted[term] & supplied(idle)[leg]
        term, leg = term[kept], leg[kept]
        values = voltages[term] * share[kept].conj() / idle.leg_voltage[leg]
        matrix = coo_array((values, (probes.term_row[term], leg)), shape=(len(plan), n)).tocsr()

        first = np.minimum(ints(probes.term_start[:-1]), len(voltages))
        size = np.append(np.abs(voltages), 0.0)[first]
        node = np.append(ints(probes.column)[probes.start[:-1:2]], 0)[first]
        local = sum_by(probes.term_row, probes.term_slot >= 0, len(plan)) == 0
        # A neutral's current has no power to stand for. A dead phase's does count: it must read nothing.
        phase = network.nodes.number[node] <= 3
        shunt = (plan.branch >= len(network.feeder.sources)) & ~np.isin(plan.branch, network.bus_edges[0])
        usable = (plan.is_power | (plan.kind == I_SIZE)) & (phase | (np.diff(ints(probes.term_start)) != 1)) & ~shunt
        return cls(
            matrix, usable, local, np.where(size > _LIVE_PU, size, 1.0), node, probes.coefficients(circuit), idle.x
        )


def supplied(state: State) -> Bools:
    """By device leg."""
    return np.asarray(np.abs(state.leg_voltage) > _LIVE_PU)
