"""A balanced case as pandapower's single-phase estimator takes it."""

import math
import warnings
from typing import Any

import numpy as np
import pandapower as pp
from pandapower.estimation import estimate

from benchmarks.peers_cases import TOLERANCE_PU, Case, Job, prior, sequence
from feedertwin import Load, Scan
from feedertwin.network.nodes import NodeIndex

_HZ = 50.0

warnings.filterwarnings("ignore", module="pandapower")


class Peer:
    def __init__(self, case: Case) -> None:
        self._case, self._start = case, "flat"
        self._base_v = NodeIndex.build(case.feeder).bus_base_v
        self._bus = {name: number for number, name in enumerate(case.buses)}
        self._net = pp.create_empty_network(f_hz=_HZ)
        self._lines = self._build(case.feeder)

    def _build(self, feeder: Any) -> dict[str, int]:
        net, bus = self._net, self._bus
        pp.create_buses(net, len(bus), math.sqrt(3) * self._base_v / 1e3)
        pp.create_ext_grid(net, bus[feeder.sources[0].bus])
        lines = [line for line in feeder.lines if line.closed]
        ends = [bus[line.bus1] for line in lines], [bus[line.bus2] for line in lines]
        r, x, b = np.array([[sequence(m)[0] for m in (line.r_ohm, line.x_ohm, line.b_us)] for line in lines]).T
        pp.create_lines_from_parameters(net, *ends, 1.0, r, x, 1e3 * b / (2 * math.pi * _HZ), 1.0)
        for unit in feeder.transformers:
            high, low = unit.windings
            r_pct = high.r_pct + low.r_pct
            rating = high.kva / 1e3, high.kv * high.tap_pu, low.kv * low.tap_pu
            impedance = r_pct, math.hypot(r_pct, unit.x_pct[0])
            pp.create_transformer_from_parameters(net, bus[high.bus], bus[low.bus], *rating, *impedance, 0, 0)
        for bank in feeder.capacitors:
            pp.create_shunt(net, bus[bank.bus1], -bank.q_kvar / 1e3)
        for device in (*feeder.loads, *feeder.generators):
            create = pp.create_load if isinstance(device, Load) else pp.create_sgen
            create(net, bus[device.bus], device.p_kw / 1e3, device.q_kvar / 1e3)
        return {line.id: number for number, line in enumerate(lines)}

    def job(self, scans: list[Scan]) -> Job:
        tables = [self._measurements(scan) for scan in scans]

        def run() -> Any:
            found = []
            for table in tables:
                self._net.measurement = table
                options = {"tolerance": TOLERANCE_PU, "maximum_iterations": 50, "zero_injection": "no_inj_bus"}
                if not estimate(self._net, init=self._start, **options)["success"]:
                    raise RuntimeError("it did not converge")
                found.append(np.repeat(self._net.res_bus_est.vm_pu.to_numpy(), 3))
                self._net.res_bus, self._start = self._net.res_bus_est.copy(), "results"
            return found

        return run

    def _measurements(self, scan: Scan) -> Any:
        """It takes injections by bus, so each device's prior is joined with its meter before they are added."""
        feeder, rows, read = self._case.feeder, [], {}
        for meter, value, sigma in zip(scan.meters, scan.values, scan.sigmas, strict=True):
            if meter.kind == "v":
                bus = self._bus[meter.element.removeprefix("bus.")]
                rows.append(("v", "bus", bus, value / self._base_v[bus], sigma / self._base_v[bus], None))
            elif meter.element in self._lines:
                side = "from" if meter.terminal == 1 else "to"
                rows.append((meter.kind, "line", self._lines[meter.element], value / 1e3, sigma / 1e3, side))
            else:
                read[meter.kind, meter.element] = value, sigma**2
        injections: dict[tuple[str, int], Any] = {}
        for device in (*feeder.loads, *feeder.generators):
            means, sigmas = prior(device)
            for kind, mean, variance in (("p", means.real, sigmas.real**2), ("q", means.imag, sigmas.imag**2)):
                if (kind, device.id) in read:
                    value, noise = read[kind, device.id]
                    gain = variance / (variance + noise)
                    mean, variance = mean + gain * (value - mean), gain * noise
                key, part = (kind, self._bus[device.bus]), [mean if isinstance(device, Load) else -mean, variance]
                injections[key] = injections.get(key, 0.0) + np.array(part)
        rows += [(kind, "bus", bus, kw / 1e3, var**0.5 / 1e3, None) for (kind, bus), (kw, var) in injections.items()]
        columns = ["measurement_type", "element_type", "element", "value", "std_dev", "side"]
        return type(self._net.measurement)(rows, columns=columns).assign(name=None)
