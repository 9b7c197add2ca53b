"""A file run as one self-contained page, with the console's views."""

import math
from collections import Counter
from collections.abc import Callable
from dataclasses import dataclass
from datetime import UTC
from pathlib import Path
from typing import Any

from feedertwin.api import enums
from feedertwin.api.model import to_message
from feedertwin.api.tables import fill_table
from feedertwin.api.telemetry import to_point, to_settings
from feedertwin.api.v1.load_estimator_service_pb2 import Allocation
from feedertwin.api.v1.observability_service_pb2 import Observability, Placement
from feedertwin.api.v1.results_pb2 import Snapshot, Status, Summary
from feedertwin.diagnosis.findings import Finding
from feedertwin.errors import FeedertwinError, InputError
from feedertwin.estimation.telemetry import SETTING_KINDS, Meter, Scan
from feedertwin.monitoring.estimate import Estimate
from feedertwin.network.feeder import Feeder
from feedertwin.network.state import device_kva
from feedertwin.observability.analysis import observe
from feedertwin.observability.placement import place_meters
from feedertwin_services.console.diagram import diagram
from feedertwin_services.console.page import build_page
from feedertwin_services.console.plain import DRAWN, Plain, plain
from feedertwin_services.engine.tables import StateTables, finding_message

_STATUSES: dict[str, Any] = enums.numbers(Status.DESCRIPTOR)
_TREND_POINTS = 1000
_KEPT_CAUSES = 500
_FULL_SCANS, _FULL_NODES = 24, 60_000  # scans that are kept in full, and their nodes in all


@dataclass
class _Cause:
    """One subject's findings through the run."""

    finding: Finding  # the first
    first: Summary
    last: Summary
    count: int = 0


class Report:
    """Takes a run's estimates in turn, in bounded memory.

    It keeps in full the last scan, that of the lowest voltage, and the first scans of the first few causes found.
    """

    def __init__(self, feeder: Feeder, path: str | Path) -> None:
        self._feeder, self._path = feeder, Path(path)
        if self._path.is_dir() or not self._path.absolute().parent.is_dir():
            raise InputError(f"the report cannot be written to {path}: name a file in a folder that exists")
        self._statuses = Counter[str]()
        self._trend: list[Summary] = []
        self._stride = 1
        self._causes: dict[tuple[str, str], _Cause] = {}
        self._unlisted = 0
        self._firsts: list[tuple[Summary, Estimate]] = []
        self._lowest: tuple[Summary, Estimate] | None = None
        self._solved: tuple[Summary, Estimate] | None = None
        self._last: tuple[Summary, Estimate] | None = None

    def add(self, estimate: Estimate) -> None:
        self._statuses[estimate.status] += 1
        summary = self._summary(estimate)
        self._last = scan = summary, estimate
        self._follow(summary)
        if estimate.status != "diverged":
            self._solved = scan
        if summary.extremes.HasField("min_v_pu") and (
            self._lowest is None or summary.extremes.min_v_pu < self._lowest[0].extremes.min_v_pu
        ):
            self._lowest = scan
        known = len(self._causes)
        for finding in estimate.findings:
            key = finding.kind, finding.subject
            if key not in self._causes and len(self._causes) >= _KEPT_CAUSES:
                self._unlisted += 1
                continue
            cause = self._causes.setdefault(key, _Cause(finding, summary, summary))
            cause.last, cause.count = summary, cause.count + 1
        is_first_failure = estimate.status != "converged" and self._statuses[estimate.status] == 1
        room = min(_FULL_SCANS, _FULL_NODES // len(estimate._limits.network.nodes))
        if (len(self._causes) > known or is_first_failure) and len(self._firsts) < room:
            self._firsts.append(scan)

    def write(self) -> None:
        if self._last is None:
            raise InputError(f"there are no scans to report in {self._path}")
        scans = (*self._firsts, self._lowest, self._solved, self._last)
        kept = dict(sorted({scan[0].scan_number: scan for scan in scans if scan}.items()))
        estimate = (self._solved or self._last)[1]
        meters = dict.fromkeys(meter for _, one in kept.values() for meter in _plan_meters(one))
        model = diagram(to_message(estimate._limits.network.feeder))
        report = {
            "name": self._feeder.name,
            "statuses": self._statuses,
            "clock": "none" if estimate.time is None else "zoned" if estimate.time.tzinfo else "local",
            "causes": [_cause(cause) for cause in self._causes.values()],
            "unlisted": self._unlisted,
            "lowest": self._lowest and self._lowest[0].scan_number,
            "scans": [_scan(*scan) for scan in kept.values()],
            "model": model | {"points": [plain(to_point(meter)) for meter in meters]},
            "trend": {"summaries": list(map(plain, self._trend)), "stride": self._stride},
            "redundancy": _study(_redundancy, estimate),
            "placement": _study(_placement, estimate),
        }
        self._path.write_text(build_page(report).html, encoding="utf-8")

    def _summary(self, estimate: Estimate) -> Summary:
        summary = Summary(
            display_name=self._feeder.name,
            status=_STATUSES[estimate.status],
            reason=estimate.reason or "",
            scan_number=self._statuses.total(),
            iterations=estimate.iterations,
            objective=estimate.objective,
            dof=estimate.dof,
        )
        if estimate.time is not None:
            summary.scan_time.FromDatetime(estimate.time if estimate.time.tzinfo else estimate.time.replace(tzinfo=UTC))
        if estimate.status == "converged":
            summary.extremes.CopyFrom(StateTables.of(estimate).extremes(estimate.violations))
        return summary

    def _follow(self, summary: Summary) -> None:
        """Each point of the trend stands for `_stride` scans, and is the worst of them, so that no dip is lost."""
        if (summary.scan_number - 1) % self._stride:
            self._trend[-1] = min(self._trend[-1], summary, key=_lowest_voltage)
            return
        if len(self._trend) == _TREND_POINTS:
            pairs = zip(self._trend[::2], self._trend[1::2], strict=True)
            self._trend, self._stride = [min(pair, key=_lowest_voltage) for pair in pairs], 2 * self._stride
        self._trend.append(summary)


def _lowest_voltage(summary: Summary) -> float:
    return summary.extremes.min_v_pu if summary.HasField("extremes") else -math.inf


def _plan_meters(estimate: Estimate) -> tuple[Meter, ...]:
    return estimate._diagnosis.solution.tableau.plan.meters


def _cause(cause: _Cause) -> Plain:
    first, last = plain(cause.first), plain(cause.last)
    return {"finding": plain(finding_message(cause.finding)), "count": cause.count, "first": first, "last": last}


def _scan(summary: Summary, estimate: Estimate) -> Plain:
    told = to_settings(estimate._diagnosis.read.circuit.settings)
    snapshot = Snapshot(summary=summary, findings=map(finding_message, estimate.findings), settings=told)
    if estimate.status == "diverged":
        return plain(snapshot)
    tables = StateTables.of(estimate)
    names, values = tables.labels(), tables.values()
    for table, drawn in DRAWN.items():
        columns = names[table] | values[table]
        fill_table(getattr(snapshot, table), {name: column for name, column in columns.items() if name in drawn})
    for table in ("residuals", "violations", *["generation"] * (estimate._diagnosis.evidence is not None)):
        fill_table(getattr(snapshot, table), getattr(estimate, table).columns())
    return plain(snapshot) | {"allocation": plain(_loads(summary, estimate))}


def _loads(summary: Summary, estimate: Estimate) -> Allocation:
    """The estimator's own loads against its priors."""
    network, devices = estimate._state.network, estimate.devices
    typical = device_kva(network, estimate._diagnosis.read.prior.mean).real
    rows = [network.device_index[element] for element in devices.element.tolist()]
    loads = Allocation(status=_STATUSES["converged"])
    fill_table(loads.loads, {"element": devices.element, "p_kw": devices.p_kw, "typical_p_kw": typical[rows]})
    return loads


def _study(study: Callable[[Feeder, Scan, dict[str, float]], Plain], estimate: Estimate) -> Plain:
    """On the readings of one scan. A study that fails costs the report only its own view."""
    try:
        readings, by_id = estimate.residuals, {m.id: m for m in _plan_meters(estimate) if m.kind not in SETTING_KINDS}
        scan = Scan([by_id[name] for name in readings.id.tolist()], readings.value, readings.sigma)
        return study(estimate._state.network.feeder, scan, dict(estimate._diagnosis.read.circuit.settings))
    except FeedertwinError as error:
        return {"error": str(error)}


def _redundancy(feeder: Feeder, scan: Scan, settings: dict[str, float]) -> Plain:
    message = Observability()
    fill_table(message.redundancy, observe(feeder, scan, settings=settings).redundancy.columns())
    return plain(message)


def _placement(feeder: Feeder, scan: Scan, settings: dict[str, float]) -> Plain:
    message = Placement()
    fill_table(message.sites, place_meters(feeder, scan, settings=settings).sites.columns())
    return plain(message)
