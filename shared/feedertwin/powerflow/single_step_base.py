"""The complex per-unit base of the single-step method (Soares, 2022, §3.5 and 3.6).

On a base turned by φ, a line has the resistance R′ = |Z| cos(θ + φ) and a load the power P′ = |S| cos(δ + φ), and the
method keeps only those. A network whose lines are Z′ = R′ e^(−jφ) has the drop Re(Z′ S*) = R′P′, radial or meshed. So
the change of base is a change of the lines alone, and mutual impedances, transformers and shunts can stay as they are.
"""

from dataclasses import replace

import numpy as np

from feedertwin.network.elements import Line
from feedertwin.network.network import Circuit
from feedertwin.numerics.arrays import Complexes, Floats, sum_by

_NO_IMPEDANCE_PU = 1e-9
_LEAST_COSINE = 0.05  # a line at right angles to the rest must not become a short circuit


def base_angles(circuit: Circuit) -> Floats:
    """By branch, φ in radians: minus the mean angle of its voltage level's closed lines (equation 12). Else NaN."""
    network = circuit.network
    z, volts = np.zeros(len(network.branches), complex), np.zeros(len(network.branches))
    for group in network.series:
        z[group.branch] = _positive_sequence(group.z)
        volts[group.branch] = network.nodes.base_v[group.ends.max(axis=(0, 2))]
    is_line = np.array([isinstance(branch, Line) and not branch.is_switch for branch in network.branches])
    lines = np.flatnonzero(is_line & circuit.closed & (np.abs(z) > _NO_IMPEDANCE_PU))
    level = np.unique(np.log(volts[lines]).round(2), return_inverse=True)[1]
    angles = np.full(len(z), np.nan)
    angles[lines] = -sum_by(level, np.angle(z[lines]), 0)[level] / np.bincount(level)[level]
    return angles


def resistive(circuit: Circuit) -> Circuit:
    """The circuit without the positive-sequence reactance that its lines have on the complex base."""
    network, angles = circuit.network, base_angles(circuit)
    y = np.empty_like(circuit.y)
    y[network.ports.y_order] = circuit.y
    for group, closed in circuit.conductors:
        own, angle = _positive_sequence(group.z), angles[group.branch]
        turn = np.exp(1j * np.nan_to_num(angle))
        kept = np.maximum((own * turn).real, _LEAST_COSINE * np.abs(own)) / turn
        z = group.z + np.where(np.isnan(angle), 0.0, kept - own)[:, None, None] * np.eye(group.z.shape[1])
        turned = replace(group, z=z, y=None if group.y is None else np.linalg.inv(z).astype(complex), charging_at=None)
        turned.fill(y, np.stack([closed, closed]), circuit.reach.live)
    return replace(circuit, y=y[network.ports.y_order])


def _positive_sequence(z: Complexes) -> Complexes:
    """The mean self impedance less the mean mutual one, of matrices [G, n, n]."""
    n, trace = z.shape[1], np.trace(z, axis1=1, axis2=2)
    return np.asarray(trace / n - (z.sum(axis=(1, 2)) - trace) / max(n * (n - 1), 1))
