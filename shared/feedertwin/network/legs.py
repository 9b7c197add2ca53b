"""Loads, generators and source voltages as two-terminal legs.

A device's leg has a nominal power s = p + jq and draws conj(p·f_p(m) + j·q·f_q(m)) / conj(u) across the voltage u,
where m = |u| / rated. A source's voltage e is a leg too: it adds s = −e to the equation of the source's current.
"""

import cmath
import math
from dataclasses import dataclass

import numpy as np

from feedertwin.network.elements import Device, Generator, Load, Source
from feedertwin.network.nodes import GROUND, NodeIndex, source_kv_ln
from feedertwin.numerics.arrays import Complexes, Floats, Ints, ints, pointers

EMF = -1  # the law of a source's leg

# A law is a row: three voltage limits, the cut-off, and then six numbers for P and six for Q.
# f(m) is c₀ + c₁m + c₂mᵏ between the limits, and above·m² over them. Under them the current runs in a straight line
# from that of the impedance below·m² down to that of the nominal impedance, which it meets at the low limit.
LOW, MIN, MAX, CUTOFF, P_CURVE, Q_CURVE = 0, 1, 2, 3, 4, 10
C0, C1, C2, POWER, BELOW, ABOVE = range(6)


@dataclass(frozen=True, eq=False)
class Legs:
    """The devices' legs in device order, then the sources'."""

    start: Ints  # by device
    device: Ints  # by device leg
    source: Ints  # by source leg
    head: Ints
    tail: Ints  # may be GROUND
    law: Ints
    rated_pu: Floats
    power: Complexes  # per unit, positive when consumed
    laws: Floats
    n_load_legs: int  # the loads' come before the generators'

    @property
    def n_device_legs(self) -> int:
        return len(self.device)

    @property
    def of_generators(self) -> slice:
        return slice(self.n_load_legs, self.n_device_legs)

    def of(self, device: int) -> range:
        return range(self.start[device], self.start[device + 1])


def build_legs(
    devices: list[Load | Generator], sources: list[tuple[Source, Ints]], nodes: NodeIndex, base_va: float
) -> Legs:
    """`sources` pairs each source with its current unknowns."""
    pairs = [device._legs for device in devices]
    counts = ints([len(legs) for legs in pairs])
    owner = np.repeat(np.arange(len(devices)), counts)
    bus = nodes.buses([device.bus for device in devices])[owner]
    numbers = ints([pair for legs in pairs for pair in legs]).reshape(-1, 2)
    # The head is never the ground.
    numbers = np.where(numbers[:, :1] == 0, numbers[:, ::-1], numbers)
    ends = nodes.find(bus[:, None], numbers)
    given = np.array([1e3 * (device.leg_kv or 0.0) for device in devices])[owner] / nodes.bus_base_v[bus]
    implied = np.where((numbers[:, 1] >= 1) & (numbers[:, 1] <= 3), _between_phases(nodes)[bus], 1.0)
    consumed = np.array([complex(d.p_kw, d.q_kvar) * (1 if isinstance(d, Load) else -1) for d in devices], complex)
    laws: dict[tuple[float, ...], int] = {}
    law = ints([laws.setdefault(_law(device), len(laws)) for device in devices])

    emfs = np.concatenate([_emfs(source, nodes) for source, _ in sources])
    # A leg from a node to itself, or from the ground to the ground, has no voltage across it and draws nothing.
    ends[:, 0] = np.where(ends[:, 0] == GROUND, nodes.bus_start[bus], ends[:, 0])
    ends[:, 1] = np.where(numbers[:, 0] == 0, ends[:, 0], ends[:, 1])
    return Legs(
        start=pointers(counts),
        device=owner,
        source=np.repeat(np.arange(len(sources)), [len(currents) for _, currents in sources]),
        head=np.concatenate([ends[:, 0], *(currents for _, currents in sources)]),
        tail=np.concatenate([ends[:, 1], np.full(len(emfs), GROUND)]),
        law=np.concatenate([law[owner], np.full(len(emfs), EMF)]),
        rated_pu=np.concatenate([np.where(given > 0, given, implied), np.ones(len(emfs))]),
        power=np.concatenate([(1e3 * consumed / base_va / counts)[owner], -emfs]),
        laws=np.array(list(laws), dtype=float).reshape(-1, 16),
        n_load_legs=int(counts[: sum(isinstance(device, Load) for device in devices)].sum()),
    )


def _between_phases(nodes: NodeIndex) -> Floats:
    """By bus, the voltage between two phases: 2 on a split-phase service, and √3 elsewhere."""
    two_wire = np.bincount(nodes.bus, (nodes.number <= 3), len(nodes.bus_names)) == 2
    return np.where(two_wire & (nodes.bus_base_v < 150), 2.0, math.sqrt(3))


def _emfs(source: Source, nodes: NodeIndex) -> Complexes:
    n = len(source.nodes)
    size = 1e3 * source_kv_ln(source.kv, n) * source.v_pu / nodes.bus_base_v[nodes.bus_index[source.bus.lower()]]
    step = {"positive": -360 / n, "negative": 360 / n, "zero": 0.0}[source.sequence]
    return np.array([cmath.rect(size, math.radians(source.angle_deg + k * step)) for k in range(n)])


def _law(device: Device) -> tuple[float, ...]:
    assert isinstance(device, Load | Generator)
    low, high = max(device.v_min_pu, 1e-3), device.v_max_pu
    knee = min(device.v_low_pu, low) if isinstance(device, Load) and not device.model.startswith("fixed") else 0.0

    def polynomial(z: float, i: float, p: float) -> tuple[float, ...]:
        return p, i, z, 2.0, z + i / low + p / low**2, z + i / high + p / high**2

    def exponential(k: float) -> tuple[float, ...]:
        # OpenDSS gives these the limits of a constant power, so the curve jumps there.
        return 0.0, 0.0, 1.0, k, low**-2, high**-2

    power, impedance, cutoff = polynomial(0, 0, 1), polynomial(1, 0, 0), 0.0
    match device.model:
        case "constant_impedance":
            curves = impedance + impedance
        case "constant_current":
            curves = polynomial(0, 1, 0) * 2
        case "motor":
            curves = power + exponential(2.0)
        case "fixed_q":
            curves = power + power[:BELOW] + impedance[BELOW:]
        case "fixed_x":
            curves = power + impedance
        case "exponential" if isinstance(device, Load):
            curves = exponential(device.exponents[0]) + exponential(device.exponents[1])
        case "zip" if isinstance(device, Load):
            curves, cutoff = polynomial(*device.zip_p) + polynomial(*device.zip_q), device.cutoff_pu
        case _:
            curves = power + power
    return knee, low, high, cutoff, *curves
