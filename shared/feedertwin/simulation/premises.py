"""The customers of a synthetic feeder: service transformers, drops, loads and rooftop PV."""

import math
from typing import Any

import numpy as np

from feedertwin.network.elements import Generator, Line, Load, Nodes, Transformer, VoltageModel, Winding
from feedertwin.simulation.streets import ABC

_SINGLE_PHASE_KVA = (10, 15, 25, 37.5, 50, 75, 100, 167)
_THREE_PHASE_KVA = (30, 45, 75, 112.5, 150, 225, 300, 500)
_SHOP_SHARE, _PV_SHARE = 0.12, 0.12
_MODELS: tuple[VoltageModel, ...] = ("constant_power", "constant_power", "constant_current", "constant_impedance")
_SPLIT = (1, 2)
# A service cable's own and mutual ohms per km, with its neutral reduced into them.
_DROP_SELF, _DROP_MUTUAL, _DROP_RATING_A = 0.82 + 0.22j, 0.27 + 0.11j, 150.0


def pole_name(pole: int) -> str:
    return f"p{pole}"


class Premises:
    """Collects what hangs on the poles. `demand_kva` [poles, 3] is the net power that each one gives it, by phase."""

    def __init__(
        self, phases: list[Nodes], kv: float, house_kw: float, rng: np.random.Generator, *, plain: bool
    ) -> None:
        self._phases, self._kv, self._house_kw, self._rng, self._plain = phases, kv, house_kw, rng, plain
        self.buses: list[tuple[str, float, int, complex]] = []  # name, base kV, pole, and metres from it
        self.transformers: list[Transformer] = []
        self.drops: list[Line] = []
        self.loads: list[Load] = []
        self.generators: list[Generator] = []
        self.demand_kva = np.zeros((len(phases), 3), complex)

    def fill(self, n_nodes: int) -> None:
        """Add services until they have this many nodes, or one or two fewer."""
        rng, wires = self._rng, 3 if self._plain else 2
        poles = (1 + rng.permutation(len(self._phases) - 1)).tolist()
        while n_nodes >= wires:
            pole = poles[len(self.transformers) % len(poles)]
            if self._phases[pole] == ABC and n_nodes >= 3 and rng.random() < _SHOP_SHARE / (1 + 3 * self._plain):
                self._shop(pole)
                n_nodes -= 3
            else:
                houses = min(int(rng.integers(2, 7)), n_nodes // wires - 1)
                self._street(pole, houses)
                n_nodes -= wires * (1 + houses)

    def add_spot_loads(self, total_kw: float) -> None:
        """Primary loads that stand for all that a small model leaves out."""
        rng, n_poles = self._rng, len(self._phases)
        poles = 1 + rng.permutation(n_poles - 1)[: max(n_poles // 3, 6)]
        shares = rng.uniform(0.3, 1.0, len(poles)) * [len(self._phases[pole]) ** 1.5 for pole in poles]
        for pole, kw in zip(poles.tolist(), (total_kw * shares / shares.sum()).tolist(), strict=True):
            nodes = self._phases[pole]
            delta = len(nodes) > 1 and not self._plain and rng.random() < 0.3
            connection = "delta" if delta else "wye"
            self._load(f"spot{pole}", kw, pole, nodes, bus=pole_name(pole), nodes=nodes, connection=connection)

    def add_plant(self, pole: int, kw: float) -> None:
        name = f"dg{sum(unit.kind == 'generator' for unit in self.generators) + 1}"
        limits: dict[str, Any] = {"rating_kva": 2.0 * round(kw), "v_min_pu": 0.7, "v_max_pu": 1.3}
        self.generators.append(Generator(name, bus=pole_name(pole), p_kw=float(round(kw)), **limits))
        self.demand_kva[pole] -= round(kw) / 3

    def _shop(self, pole: int) -> None:
        kw = self._house_kw * self._rng.uniform(6, 25)
        bus = self._transformer(pole, ABC, kw, 0.48)
        self._load(f"shop{len(self.transformers)}", kw, pole, ABC, bus=bus)

    def _street(self, pole: int, houses: int) -> None:
        """Houses on a centre-tapped transformer, or on the phases of a three-phase one. A lone one needs no drop."""
        rng = self._rng
        supply = ABC if self._plain else (int(rng.choice(self._phases[pole])),)
        demands = (self._house_kw * rng.uniform(0.4, 1.6, max(houses, 1))).tolist()
        secondary = self._transformer(pole, supply, sum(demands), 0.4 if self._plain else 0.24)
        for number, kw in enumerate(demands, 1):
            name = f"h{len(self.transformers)}_{number}"
            bus = self._drop(secondary, name) if houses else secondary
            nodes = (int(rng.integers(1, 4)),) if self._plain else _SPLIT
            drawn_from = nodes if self._plain else supply
            self._load(name, kw, pole, drawn_from, bus=bus, nodes=nodes)
            if rng.random() < _PV_SHARE:
                kva = round(self._house_kw * rng.uniform(1.0, 2.0), 1)
                unit: dict[str, Any] = {"kind": "pvsystem", "rating_kva": kva, "p_kw": round(0.6 * kva, 2)}
                unit |= {} if self._plain else {"connection": "delta", "leg_kv": 0.24}
                self.generators.append(Generator(name, bus=bus, nodes=nodes, v_min_pu=0.7, v_max_pu=1.3, **unit))
                self._draw(pole, drawn_from, -0.6 * kva)

    def _transformer(self, pole: int, supply: Nodes, kw: float, low_kv: float) -> str:
        number = len(self.transformers) + 1
        bus, sizes = f"s{number}", _THREE_PHASE_KVA if supply == ABC else _SINGLE_PHASE_KVA
        kva = float(next((size for size in sizes if size >= 1.7 * kw), sizes[-1]))
        windings: tuple[Winding, ...]
        if supply == ABC:
            high = Winding(bus=pole_name(pole), kv=self._kv, kva=kva, connection="delta", r_pct=0.55)
            windings, x_pct = (high, Winding(bus=bus, kv=low_kv, kva=kva, r_pct=0.55)), [2.5]
        else:
            high = Winding(bus=pole_name(pole), nodes=(*supply, 0), kv=self._kv / math.sqrt(3), kva=kva, r_pct=0.6)
            halves = (Winding(bus=bus, nodes=half, kv=low_kv / 2, kva=kva, r_pct=1.2) for half in ((1, 0), (0, 2)))
            windings, x_pct = (high, *halves), [2.04, 2.04, 1.36]
        core: dict[str, Any] = {} if self._plain else {"no_load_loss_pct": 0.2, "magnetising_pct": 0.5}
        self.transformers.append(
            Transformer(f"t{number}", phases=len(supply), windings=windings, x_pct=tuple(x_pct), rating_kva=kva, **core)
        )
        self.buses.append((bus, low_kv / (math.sqrt(3) if supply == ABC else 2), pole, self._offset(4, 6)))
        return bus

    def _drop(self, secondary: str, house: str) -> str:
        _, base_kv, pole, _ = self.buses[-1]
        offset, nodes = self._offset(10, 30), ABC if self._plain else _SPLIT
        km = abs(offset) / 1e3
        z: Any = km * (_DROP_MUTUAL + (_DROP_SELF - _DROP_MUTUAL) * np.eye(len(nodes)))
        cable: dict[str, Any] = {"r_ohm": z.real, "x_ohm": z.imag, "length_km": km, "rating_a": _DROP_RATING_A}
        self.drops.append(Line(house, bus1=secondary, bus2=house, nodes1=nodes, **cable))
        self.buses.append((house, base_kv, pole, offset))
        return house

    def _load(self, name: str, kw: float, pole: int, supply: Nodes, **where: Any) -> None:
        kw, kvar = round(kw, 2), round(kw * self._rng.uniform(0.2, 0.5), 2)
        model = "constant_power" if self._plain else _MODELS[self._rng.integers(len(_MODELS))]
        self.loads.append(Load(name, p_kw=kw, q_kvar=kvar, model=model, v_min_pu=0.7, v_max_pu=1.3, **where))
        self._draw(pole, supply, complex(kw, kvar))

    def _draw(self, pole: int, supply: Nodes, kva: complex) -> None:
        for node in supply:
            self.demand_kva[pole, node - 1] += kva / len(supply)

    def _offset(self, least_m: float, most_m: float) -> complex:
        return complex(self._rng.uniform(least_m, most_m) * np.exp(2j * np.pi * self._rng.random()))
