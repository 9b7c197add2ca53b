"""A solved state as the API's tables."""

from dataclasses import asdict
from typing import Any

import numpy as np

from feedertwin.api import enums
from feedertwin.api.v1 import results_pb2 as results
from feedertwin.diagnosis.findings import Finding
from feedertwin.diagnosis.violations import Margins, Violations
from feedertwin.monitoring.estimate import Estimate
from feedertwin.network.state import Branches, Devices, Voltages, labels
from feedertwin.numerics.arrays import Values, ints

Columns = dict[str, Values]
LABELS = {
    "voltages": ("bus", "phase", "base_v", "low_limit_pu", "high_limit_pu"),
    "branches": ("element", "terminal", "phase"),
    "devices": ("element", "bus"),
}


class StateTables:
    """The library's three tables, with the columns that a client could not work out for itself.

    Those of an unobservable scan have only some of the network's rows.
    """

    def __init__(self, margins: Margins, voltages: Voltages, branches: Branches, devices: Devices) -> None:
        self._margins, self._network = margins, margins.state.network
        self._voltages, self._branches, self._devices = voltages, branches, devices

    @classmethod
    def of(cls, estimate: Estimate) -> "StateTables":
        return cls(estimate._margins, estimate.voltages, estimate.branches, estimate.devices)

    def values(self) -> dict[str, Columns]:
        network, slots = self._network, labels(self._network).slots
        if len(self._branches) == len(slots):
            branch = network.ports.slot_branch[slots]
        else:
            branch = ints([network.branch_index[element] for element in self._branches.element.tolist()])
        tables = {
            "voltages": self._voltages.columns(),
            "branches": self._branches.columns() | {"loading_pu": self._margins.loading[branch]},
            "devices": self._devices.columns(),
        }
        return {part: {n: c for n, c in table.items() if n not in LABELS[part]} for part, table in tables.items()}

    def labels(self) -> dict[str, Columns]:
        network, nodes, limits = self._network, self._network.nodes, self._margins.limits
        bus = nodes.buses(self._voltages.bus.tolist())
        device = ints([network.device_index[element] for element in self._devices.element.tolist()])
        by_bus = {"base_v": nodes.bus_base_v, "low_limit_pu": limits.low, "high_limit_pu": limits.high}
        tables = {
            "voltages": self._voltages.columns() | {name: column[bus] for name, column in by_bus.items()},
            "branches": self._branches.columns(),
            "devices": self._devices.columns() | {"bus": np.array(nodes.bus_names, object)[network.device_bus[device]]},
        }
        return {part: {name: tables[part][name] for name in names} for part, names in LABELS.items()}

    def extremes(self, violations: Violations) -> results.Extremes:
        """Of a state that is known everywhere."""
        network, state, sigma = self._network, self._margins.state, self._voltages.sigma_pu
        n_loads, p_kw = len(network.feeder.loads), self._devices.p_kw
        extremes = results.Extremes(
            load_kw=p_kw[:n_loads].sum(),
            generation_kw=p_kw[n_loads:].sum(),
            losses_kw=state.losses_kw,
            max_sigma_pu=None if sigma is None else sigma.max(),
            violation_count=int((violations.probability > 0.5).sum()),
            dead_node_count=int((~state.energised).sum()),
        )
        nodes, _, v_pu = self._margins.service_voltages
        if len(nodes):
            bus = network.nodes.labels[0]
            extremes.min_v_pu, extremes.min_v_bus = v_pu.min(), bus[nodes[v_pu.argmin()]]
            extremes.max_v_pu, extremes.max_v_bus = v_pu.max(), bus[nodes[v_pu.argmax()]]
        loading = self._margins.loading
        if loading[worst := int(loading.argmax())]:
            extremes.max_loading_pu, extremes.max_loading_element = loading[worst], network.branches[worst].id
        return extremes


def finding_message(finding: Finding) -> results.Finding:
    fields: dict[str, Any] = asdict(finding) | {"kind": enums.numbers(results.FindingKind.DESCRIPTOR)[finding.kind]}
    known = results.Finding.DESCRIPTOR.fields_by_name
    return results.Finding(**{name: value for name, value in fields.items() if name in known})
