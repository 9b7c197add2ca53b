"""Finds where in the network a meter sits."""

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from feedertwin.errors import InputError
from feedertwin.estimation.probes import Term
from feedertwin.estimation.telemetry import Meter, MeterError
from feedertwin.network.elements import Generator, Source, Transformer
from feedertwin.network.network import Network
from feedertwin.network.nodes import GROUND, PHASE_NUMBERS, phase_name

TOTAL = "abc"
_NEUTRAL = PHASE_NUMBERS["n"]


@dataclass(frozen=True, slots=True)
class Point:
    """A meter's terms, and what one of its units is in per unit (negative for a generator's output)."""

    terms: list[Term]
    per_unit: float
    bus: int
    device: int = -1
    branch: int = -1


class Locator:
    def __init__(self, network: Network) -> None:
        self.network = network

    def locate(self, meter: Meter) -> Point:
        network = self.network
        kind, _, name = meter.element.partition(".")
        is_voltage = meter.kind.startswith("v")
        if kind == "bus" and name in network.nodes.bus_index:
            bus = network.nodes.bus_index[name]
            if meter.kind.startswith("i"):
                raise MeterError(meter.id, "element", f"a current is measured on a branch, not on {meter.element}")
            terms = self._voltage(meter, bus) if is_voltage else self._injection(meter, bus)
            return Point(terms, self._per_unit(meter, bus), bus)
        if meter.element not in network.device_index and meter.element not in network.branch_index:
            raise MeterError(meter.id, "element", str(network.unknown_element(meter.element)))
        if is_voltage:
            raise MeterError(meter.id, "element", f"a voltage is measured on a bus, not on {meter.element}")
        if meter.element in network.branch_index:
            return self._branch(meter, network.branch_index[meter.element])
        device = network.device_index[meter.element]
        terms = self._device(meter, device)
        if not terms:
            legs = ", ".join(network.leg_phase(leg) for leg in network.legs.of(device))
            raise MeterError(meter.id, "phase", f"{meter.element} has no phase {meter.phase!r}; it is on {legs}")
        bus = int(network.nodes.bus[terms[0].head])
        produced = isinstance(network.devices[device], Generator)
        if produced and meter.kind.startswith("i"):
            terms = [Term(t.head, t.tail, legs=tuple((leg, -sign) for leg, sign in t.legs)) for t in terms]
        sign = -1.0 if produced and meter.kind in ("p", "q") else 1.0
        return Point(terms, sign * self._per_unit(meter, bus), bus, device=device)

    def check_setting(self, meter: Meter) -> None:
        try:
            branch = self.network.branches[self.network.find_branch(meter.element)]
        except InputError as error:
            raise MeterError(meter.id, "element", str(error)) from None
        if (meter.kind == "tap") != isinstance(branch, Transformer) or isinstance(branch, Source):
            holder = "a transformer" if meter.kind == "tap" else "a switch, line, capacitor or reactor"
            raise MeterError(meter.id, "element", f"a {meter.kind} belongs to {holder}, not to {meter.element}")

    def _per_unit(self, meter: Meter, bus: int) -> float:
        volts = float(self.network.nodes.bus_base_v[bus])
        if meter.kind.endswith("angle"):
            return math.pi / 180
        return {"v": 1 / volts, "i": volts / self.network.base_va}.get(meter.kind, 1e3 / self.network.base_va)

    def _numbers(self, meter: Meter) -> list[int]:
        """The node numbers that the phase names; none for a total."""
        if meter.phase in (TOTAL, "") and meter.kind in ("p", "q"):
            return []
        if meter.phase.isascii() and meter.phase.isdigit() and len(meter.phase) == 1 and meter.phase != "0":
            return [int(meter.phase)]
        most = 1 if meter.kind.startswith("i") else 2
        if 0 < len(meter.phase) == len(set(meter.phase) & PHASE_NUMBERS.keys()) <= most:
            return [PHASE_NUMBERS[letter] for letter in meter.phase]
        pairs = {"i": "", "v": ", or a pair such as ab or an"}.get(meter.kind[0], ", a pair such as ab, or abc")
        raise MeterError(meter.id, "phase", f"{meter.phase!r} is not a phase for {meter.kind}; use a, b, c or n{pairs}")

    def _nodes(self, bus: int) -> dict[int, int]:
        nodes = self.network.nodes
        first, last = nodes.bus_start[bus : bus + 2].tolist()
        return dict(zip(nodes.number[first:last].tolist(), range(first, last), strict=True))

    def _ends(self, meter: Meter, bus: int, numbers: list[int]) -> tuple[int, int]:
        """A neutral that is not modelled is the ground."""
        nodes = self._nodes(bus)
        if numbers[0] not in nodes or (numbers[-1] not in nodes and numbers[-1] != _NEUTRAL):
            has = ", ".join(map(phase_name, nodes))
            raise MeterError(meter.id, "phase", f"{meter.element} has no phase {meter.phase!r}; it has {has}")
        return nodes[numbers[0]], nodes.get(numbers[1], GROUND) if len(numbers) == 2 else GROUND

    def _voltage(self, meter: Meter, bus: int) -> list[Term]:
        return [Term(*self._ends(meter, bus, self._numbers(meter)))]

    def _branch(self, meter: Meter, branch: int) -> Point:
        network = self.network
        slots = self._slots(branch, meter.terminal)
        if not slots or meter.terminal < 1:
            raise MeterError(meter.id, "terminal", f"{meter.element} has no terminal {meter.terminal}")
        bus = int(network.nodes.bus[next(iter(slots))])
        numbers = self._numbers(meter)
        if not numbers:
            terms = [Term(node, slot=slot) for node, slot in slots.items()]
        elif numbers[1:] not in ([], [_NEUTRAL]):
            raise MeterError(meter.id, "phase", f"a branch's {meter.kind} is by phase, or abc; not {meter.phase}")
        elif self._nodes(bus).get(numbers[0]) in slots:
            head, tail = self._ends(meter, bus, numbers)
            terms = [Term(head, tail, slots[head])]
        else:
            has = ", ".join(phase_name(int(network.nodes.number[node])) for node in slots)
            where = f"terminal {meter.terminal} of {meter.element}"
            raise MeterError(meter.id, "phase", f"{where} has no phase {meter.phase!r}; it has {has}")
        return Point(terms, self._per_unit(meter, bus), bus, branch=branch)

    def _slots(self, branch: int, terminal: int) -> dict[int, int]:
        """By node."""
        ports, (first, last) = self.network.ports, self.network.slot_start[branch : branch + 2].tolist()
        found = zip(ports.slot_unknown[first:last].tolist(), ports.slot_terminal[first:last].tolist(), strict=True)
        return {node: slot for slot, (node, at) in enumerate(found, first) if at == terminal}

    def _device(self, meter: Meter, device: int) -> list[Term]:
        """A wye's phase is the leg on it. A delta's phase is the conductor, which feeds two legs."""
        legs, number = self.network.legs, self.network.nodes.number
        ends = {leg: (int(legs.head[leg]), int(legs.tail[leg])) for leg in legs.of(device)}
        wanted = self._numbers(meter)
        whole, touching = [], []
        for leg, (head, tail) in ends.items():
            near, far = int(number[head]), _NEUTRAL if tail == GROUND else int(number[tail])
            if wanted in ([], [near, far], [far, near]) or (wanted == [near] and far >= _NEUTRAL):
                whole.append(Term(head, tail, legs=((leg, 1.0),)))
            elif wanted == [near] or (wanted == [far] and tail != GROUND):
                touching.append((head, leg, 1.0) if wanted == [near] else (tail, leg, -1.0))
        if touching and not whole:
            return [Term(touching[0][0], legs=tuple((leg, sign) for _, leg, sign in touching))]
        return whole

    def _injection(self, meter: Meter, bus: int) -> list[Term]:
        """What the bus's loads take, less what its generators and sources give. Capacitors belong to the network."""
        terms = [term for device in self._devices_at.get(bus, ()) for term in self._device(meter, device)]
        numbers = self._numbers(meter)
        head, tail = self._ends(meter, bus, numbers) if numbers else (None, GROUND)
        for source in range(len(self.network.feeder.sources)):
            for node, slot in self._slots(source, 1).items():
                if self.network.nodes.bus[node] == bus and head in (None, node) and tail == GROUND:
                    terms.append(Term(node, slot=slot))
        return terms

    @cached_property
    def _devices_at(self) -> dict[int, list[int]]:
        found: dict[int, list[int]] = {}
        for device, bus in enumerate(np.asarray(self.network.device_bus).tolist()):
            found.setdefault(bus, []).append(device)
        return found
