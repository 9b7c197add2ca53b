"""An operating point, and the tables that users read from it."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any
from weakref import WeakKeyDictionary

import numpy as np

from feedertwin.network.elements import Load
from feedertwin.network.network import Circuit, Network
from feedertwin.network.nodes import GROUND
from feedertwin.numerics.arrays import Bools, Complexes, Floats, Ints, Values, sum_by

LIVE_PU = 0.1  # under this a node has no voltage to speak of


@dataclass(frozen=True, eq=False, repr=False)
class Table:
    """Columns of equal length. A column that was not computed is None."""

    def columns(self) -> dict[str, Values]:
        """The columns by name, as `pandas.DataFrame` and `polars.DataFrame` take them."""
        return {name: column for name, column in vars(self).items() if column is not None}

    def row(self, *key: object) -> dict[str, Any]:
        """The one row whose first columns equal `key`, such as `row("632", "a")`."""
        columns = self.columns()
        wanted = [part.lower() if isinstance(part, str) else part for part in key]
        match = np.ones(len(self), dtype=bool)
        for column, part, given in zip(columns.values(), wanted, key, strict=False):
            match &= (column == part) | (column == given)
        if match.sum() != 1:
            raise KeyError(f"{match.sum()} rows match {key}")
        return {name: column[match].tolist()[0] for name, column in columns.items()}

    def __len__(self) -> int:
        return len(next(iter(vars(self).values())))

    def __repr__(self) -> str:
        return f"<{type(self).__name__}: {len(self)} rows of {', '.join(self.columns())}>"


@dataclass(frozen=True, eq=False, repr=False)
class Voltages(Table):
    """One row for each node: its voltage to the ground, on its bus's base. A de-energised node has 0."""

    bus: Values
    phase: Values
    v_pu: Floats
    angle_deg: Floats
    sigma_pu: Floats | None
    v_v: Floats
    energised: Bools


@dataclass(frozen=True, eq=False, repr=False)
class Branches(Table):
    """One row for each conductor at each terminal, positive into the branch."""

    element: Values
    terminal: Ints
    phase: Values
    p_kw: Floats
    q_kvar: Floats
    i_a: Floats
    sigma_p_kw: Floats | None = None
    sigma_q_kvar: Floats | None = None
    sigma_i_a: Floats | None = None


@dataclass(frozen=True, eq=False, repr=False)
class Devices(Table):
    """One row for each load, positive when consuming, and each generator, positive when producing."""

    element: Values
    p_kw: Floats
    q_kvar: Floats
    sigma_p_kw: Floats | None = None
    sigma_q_kvar: Floats | None = None


@dataclass(frozen=True, eq=False)
class Labels:
    """What the tables of one network have in common."""

    branch: Values  # by branch
    device: Values
    device_sign: Floats
    slots: Ints  # those that are rows of the branch table
    slot_keys: tuple[Values, Ints, Values]  # those rows' elements, terminals and phases
    slot_units: Floats  # [3, rows]: the kW, kvar and A in one per unit
    is_lossy: Floats  # by slot: 1 at the terminals of every branch but the sources


_LABELS: WeakKeyDictionary[Network, Labels] = WeakKeyDictionary()


def labels(network: Network) -> Labels:
    if network not in _LABELS:
        ports, nodes = network.ports, network.nodes
        slots, branch = np.flatnonzero(ports.slot_terminal > 0), np.array(list(network.branch_index), dtype=object)
        node, kilo = ports.slot_unknown[slots], np.full(len(slots), network.base_va / 1e3)
        _LABELS[network] = Labels(
            branch,
            np.array(list(network.device_index), dtype=object),
            np.array([1.0 if isinstance(device, Load) else -1.0 for device in network.devices]),
            slots,
            (branch[ports.slot_branch[slots]], ports.slot_terminal[slots], nodes.labels[1][node]),
            np.stack([kilo, kilo, network.base_va / nodes.base_v[node]]),
            ((ports.slot_terminal > 0) & (ports.slot_branch >= len(network.feeder.sources))).astype(float),
        )
        for shared in (*_LABELS[network].slot_keys, _LABELS[network].device):
            shared.flags.writeable = False
    return _LABELS[network]


def device_kva(network: Network, leg_power: Complexes) -> Complexes:
    """By device, the sum of its legs' powers, signed as in `Devices`."""
    total = sum_by(network.legs.device, leg_power[: network.legs.n_device_legs], len(network.devices))
    return np.asarray(total * labels(network).device_sign * (network.base_va / 1e3))


@dataclass(frozen=True, eq=False)
class State:
    """A solution of Kirchhoff's laws, in per unit."""

    circuit: Circuit
    x: Complexes
    leg_current: Complexes

    @property
    def network(self) -> Network:
        return self.circuit.network

    @cached_property
    def magnitude(self) -> Floats:
        return np.abs(self.x[: len(self.network.nodes)])

    @cached_property
    def energised(self) -> Bools:
        """A phase that hangs on a live neutral, through its loads, is solved for but has no supply."""
        reach, nodes = self.circuit.reach, self.network.nodes
        if reach.fed is reach.live:
            return reach.fed.copy()
        return reach.fed | (reach.live & ((self.magnitude > LIVE_PU) | (nodes.number > 3)))

    @cached_property
    def slot_current(self) -> Complexes:
        return self.circuit.slot_currents(self.x)

    @cached_property
    def slot_amplitude(self) -> Floats:
        return np.abs(self.slot_current)

    @cached_property
    def slot_power(self) -> Complexes:
        return np.asarray(self.x[self.network.ports.slot_unknown] * self.slot_current.conj())

    @cached_property
    def leg_voltage(self) -> Complexes:
        legs = self.network.legs
        head, tail = legs.head[: legs.n_device_legs], legs.tail[: legs.n_device_legs]
        return self.x[head] - np.where(tail == GROUND, 0.0, self.x[tail])

    @cached_property
    def leg_power(self) -> Complexes:
        """What each device leg consumes."""
        return self.leg_voltage * self.leg_current[: len(self.leg_voltage)].conj()

    @property
    def losses_kw(self) -> float:
        return float(self.slot_power.real @ labels(self.network).is_lossy) * self.network.base_va / 1e3

    def voltages(self, sigma: Floats | None = None) -> Voltages:
        nodes, on = self.network.nodes, self.energised
        v_pu = self.magnitude * on
        angle = np.where(on, np.angle(self.x[: len(nodes)], deg=True), 0.0)
        return Voltages(*nodes.labels, v_pu, angle, None if sigma is None else sigma * on, v_pu * nodes.base_v, on)

    def branches(self, sigmas: Floats | None = None) -> Branches:
        """`sigmas` is [3, slots]: of P, Q and the current's magnitude."""
        names, power = labels(self.network), self.slot_power
        values = np.array([power.real, power.imag, self.slot_amplitude]).take(names.slots, 1) * names.slot_units
        return Branches(
            *names.slot_keys, *values, *(() if sigmas is None else sigmas.take(names.slots, 1) * names.slot_units)
        )

    def devices(self, sigmas: Floats | None = None) -> Devices:
        """`sigmas` is [2, devices]: of P and Q."""
        network, names = self.network, labels(self.network)
        kilo = network.base_va / 1e3
        power = device_kva(network, self.leg_power)
        return Devices(names.device, power.real + 0.0, power.imag + 0.0, *(() if sigmas is None else sigmas * kilo))
