"""A case as power-grid-model takes it, with the model built once and only the readings updated."""

import math
from typing import Any

import numpy as np
from power_grid_model import MeasuredTerminalType, PowerGridModel, WindingType, initialize_array

from benchmarks.peers_cases import TOLERANCE_PU, Case, Job, prior, sequence
from feedertwin import Generator, Load, Scan, Transformer
from feedertwin.network.nodes import NodeIndex

_HZ = 50.0
_UNUSED_PHASE_W = 1.0  # the sigma of a load's power on a phase that it is not on
_VOLTAGE, _POWER = "asym_voltage_sensor", "asym_power_sensor"


class Peer:
    def __init__(self, case: Case, *, angles: bool) -> None:
        """With `angles` it is told, as we are, that the source's phases are 120° apart."""
        feeder, self._case = case.feeder, case
        self._ids: dict[str, int] = {}
        self._input: dict[str, Any] = {}
        bases = NodeIndex.build(feeder).bus_base_v.tolist()
        self._add("node", {f"bus.{b}": {"u_rated": math.sqrt(3) * v} for b, v in zip(case.buses, bases, strict=True)})
        self._add("source", {s.id: {"node": self._bus(s.bus), "status": 1, "u_ref": s.v_pu} for s in feeder.sources})
        self._add("line", {line.id: self._line(line) for line in feeder.lines})
        self._add("transformer", {unit.id: self._transformer(unit) for unit in feeder.transformers})
        self._add("shunt", {bank.id: self._capacitor(bank) for bank in feeder.capacitors})
        for component, devices in (("asym_load", feeder.loads), ("asym_gen", feeder.generators)):
            self._add(component, {d.id: {"node": self._bus(d.bus), "status": 1, "type": 0} for d in devices})
        self._add_sensors()
        if angles:
            self._input[_VOLTAGE]["u_angle_measured"][0] = np.radians([0, -120, 120])
        self._model = PowerGridModel(self._input, system_frequency=_HZ)

    def job(self, scans: list[Scan], method: str, *, batch: bool) -> Job:
        options = {
            "symmetric": False,
            "calculation_method": method,
            "error_tolerance": TOLERANCE_PU,
            "max_iterations": 100,
            "output_component_types": {"node": ["u_pu"]},
            "threading": -1,
        }
        update = self._update(scans)
        singles = [
            {component: {name: column[k] for name, column in data.items()} for component, data in update.items()}
            for k in range(len(scans))
        ]

        def all_at_once() -> Any:
            found = self._model.calculate_state_estimation(update_data=update, **options)
            return found["node"]["u_pu"].reshape(len(scans), -1)

        def one_by_one() -> Any:
            found = []
            for single in singles:
                self._model.update(update_data=single)
                found.append(self._model.calculate_state_estimation(**options)["node"]["u_pu"].ravel())
            return found

        return all_at_once if batch else one_by_one

    def _add(self, component: str, rows: dict[str, dict[str, Any]]) -> None:
        if rows:
            self._input[component] = table = initialize_array("input", component, len(rows))
            table["id"] = [self._ids.setdefault(name, len(self._ids)) for name in rows]
            for column in next(iter(rows.values())):
                table[column] = [row[column] for row in rows.values()]

    def _bus(self, name: str) -> int:
        return self._ids[f"bus.{name.lower()}"]

    def _ends(self, near: str, far: str, closed: bool) -> dict[str, Any]:
        return {"from_node": self._bus(near), "to_node": self._bus(far), "from_status": closed, "to_status": closed}

    def _line(self, line: Any) -> dict[str, Any]:
        (r1, r0), (x1, x0) = sequence(line.r_ohm), sequence(line.x_ohm)
        c1, c0 = (1e-6 * b / (2 * math.pi * _HZ) for b in sequence(line.b_us))
        ends = self._ends(line.bus1, line.bus2, line.closed)
        return {**ends, "r1": r1, "x1": x1, "c1": c1, "tan1": 0, "r0": r0, "x0": x0, "c0": c0, "tan0": 0}

    def _transformer(self, unit: Transformer) -> dict[str, Any]:
        high, low = unit.windings
        r, is_delta = (high.r_pct + low.r_pct) / 100, high.connection == "delta"
        return {
            **self._ends(high.bus, low.bus, unit.closed),
            "u1": 1e3 * high.kv * high.tap_pu,
            "u2": 1e3 * low.kv * low.tap_pu,
            "sn": 1e3 * high.kva,
            "uk": math.hypot(r, unit.x_pct[0] / 100),
            "pk": 1e3 * high.kva * r,
            "i0": 0,
            "p0": 0,
            "winding_from": WindingType.delta if is_delta else WindingType.wye_n,
            "winding_to": WindingType.wye_n,
            "clock": int(is_delta),
            **dict.fromkeys(("tap_side", "tap_pos", "tap_min", "tap_max", "tap_nom", "tap_size"), 0),
        }

    def _capacitor(self, bank: Any) -> dict[str, Any]:
        siemens = 1e-3 * bank.q_kvar / 3 / bank.unit_kv**2
        return {"node": self._bus(bank.bus1), "status": bank.closed, "g1": 0, "b1": siemens, "g0": 0, "b0": siemens}

    def _add_sensors(self) -> None:
        """A sensor for each metered place, and one more on each device for its prior."""
        feeder = self._case.feeder
        places: dict[str, dict[str, list[int]]] = {"v": {}, "p": {}, "q": {}}
        terminals: dict[str, MeasuredTerminalType] = {}
        for at, meter in enumerate(self._case.scans[0].meters):
            places[meter.kind].setdefault(meter.element, [-1] * 3)["abc".index(meter.phase)] = at
            side = MeasuredTerminalType.branch_from if meter.terminal == 1 else MeasuredTerminalType.branch_to
            terminals[meter.element] = MeasuredTerminalType.load if meter.element.startswith("load.") else side
        self._places = {kind: np.array(list(found.values())) for kind, found in places.items()}
        self._add(_VOLTAGE, {f"v.{bus}": {"measured_object": self._ids[bus]} for bus in places["v"]})
        read = {f"pq.{e}": self._power_sensor(e, terminals[e], np.ones(3), 1 + 1j, 1 + 1j) for e in places["p"]}
        priors = {f"prior.{device.id}": self._prior(device) for device in (*feeder.loads, *feeder.generators)}
        self._add(_POWER, read | priors)
        for component, columns in self._update(self._case.scans[:1]).items():
            for name, column in columns.items():
                self._input[component][name][: column.shape[1]] = column[0]

    def _prior(self, device: Load | Generator) -> dict[str, Any]:
        terminal = MeasuredTerminalType.load if isinstance(device, Load) else MeasuredTerminalType.generator
        share = np.isin([1, 2, 3], device.nodes) / len(device.nodes)
        return self._power_sensor(device.id, terminal, 1e3 * share, *prior(device))

    def _power_sensor(self, element: str, terminal: Any, share: Any, mean: complex, sigma: complex) -> dict[str, Any]:
        return {
            "measured_object": self._ids[element],
            "measured_terminal_type": terminal,
            "p_measured": share * mean.real,
            "q_measured": share * mean.imag,
            "p_sigma": np.maximum(share * sigma.real, _UNUSED_PHASE_W),
            "q_sigma": np.maximum(share * sigma.imag, _UNUSED_PHASE_W),
        }

    def _update(self, scans: list[Scan]) -> dict[str, dict[str, Any]]:
        """Columns [scans, sensors, …]. A phase without a meter has place -1, where a zero is put."""
        values = np.array([[*scan.values, 0.0] for scan in scans])
        sigmas = np.array([[*scan.sigmas, _UNUSED_PHASE_W / 1e3] for scan in scans])
        v, p, q = (self._places[kind] for kind in "vpq")
        update = {
            _VOLTAGE: {"u_measured": values[:, v], "u_sigma": sigmas[:, v].mean(axis=2)},
            _POWER: {
                "p_measured": 1e3 * values[:, p],
                "p_sigma": 1e3 * sigmas[:, p],
                "q_measured": 1e3 * values[:, q],
                "q_sigma": 1e3 * sigmas[:, q],
            },
        }
        for component, count in ((_VOLTAGE, len(v)), (_POWER, len(p))):
            update[component]["id"] = np.tile(self._input[component]["id"][:count], (len(scans), 1))
        return {c: {name: np.ascontiguousarray(column) for name, column in data.items()} for c, data in update.items()}
