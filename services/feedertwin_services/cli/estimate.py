"""`feedertwin estimate`."""

import argparse
from collections import Counter
from dataclasses import fields
from functools import cache
from pathlib import Path
from typing import TYPE_CHECKING, Any

from feedertwin.errors import InputError, printable
from feedertwin_services.cli import common
from feedertwin_services.cli.bills import add_demand_arguments, load_demand
from feedertwin_services.cli.scans import add_scan_arguments, load_scans
from feedertwin_services.cli.summary import print_state

if TYPE_CHECKING:
    from feedertwin.formats.output import TableWriter
    from feedertwin.monitoring.estimate import Estimate
    from feedertwin.network.feeder import Feeder
    from feedertwin_services.console.report import Report

_TABLES = "scans", "voltages", "branches", "devices", "residuals", "generation", "findings", "violations"
_LISTED = 10


def add_arguments(parser: argparse.ArgumentParser) -> None:
    common.add_model_arguments(parser)
    add_scan_arguments(parser)
    add_demand_arguments(parser)
    relative = {"type": common.number(), "default": 0.15, "metavar": "SHARE"}
    parser.add_argument("--load-sigma", **relative, help="each load's own relative error (0.15)")  # type: ignore[arg-type]
    parser.add_argument("--common-sigma", **relative, help="the error that all loads share (0.15)")  # type: ignore[arg-type]
    parser.add_argument("--no-pseudo", action="store_true", help="use no load priors, only the meters")
    parser.add_argument("--state-only", action="store_true", help="skip the sigmas and the diagnosis")
    parser.add_argument("--robust", action="store_true", help="bound each meter's pull (Huber)")
    parser.add_argument(
        "--false-alarm-rate",
        type=common.number(0, 0.5),
        default=0.01,
        metavar="SHARE",
        help="the share of faultless scans that may get a finding (0.01)",
    )
    common.add_limits_argument(parser)
    common.add_output_arguments(parser)
    parser.add_argument("--report", type=Path, metavar="FILE.html", help="also write the console's views as one page")


def run(args: argparse.Namespace) -> int:
    tables = common.chosen_tables(args, _TABLES)
    if args.state_only and "generation" in tables:
        if args.tables:
            raise InputError("--tables: generation comes from the diagnosis, which --state-only skips")
        tables.remove("generation")
    feeder = common.load_model(args, "feedertwin.monitoring.estimator")

    from feedertwin.formats.output import TableWriter
    from feedertwin.monitoring.estimator import Estimator

    demand = load_demand(args, feeder)
    estimator = Estimator(
        feeder,
        demand=demand,
        load_sigma=args.load_sigma,
        common_sigma=args.common_sigma,
        pseudo=not args.no_pseudo,
        false_alarm_rate=args.false_alarm_rate,
        robust=args.robust,
        limits=args.limits,
    )
    scans, tally = load_scans(args, estimator._network), _Tally()
    with TableWriter(args.out, tables) as writer:
        report = _report(estimator._network.feeder, args.report) if args.report else None
        for name, columns in _columns().items():
            writer.declare(name, ["time", *columns])
        for scan in common.progress(scans, len(scans), "Estimating"):
            estimate = estimator.estimate(scan, state_only=args.state_only)
            tally.add(estimate)
            _write(writer, tables, estimate)
            if report:
                report.add(estimate)
    if report:
        report.write()
    tally.print(feeder.name)
    return int(tally.statuses.keys() != {"converged"})


def _report(feeder: "Feeder", path: Path) -> "Report":
    from feedertwin_services.console.report import Report

    return Report(feeder, path)


@cache
def _columns() -> dict[str, list[str]]:
    from feedertwin.diagnosis.findings import Finding
    from feedertwin.diagnosis.reports import Generation, Residuals
    from feedertwin.diagnosis.violations import Violations
    from feedertwin.network.state import Branches, Devices, Voltages

    kinds = Voltages, Branches, Devices, Residuals, Generation, Violations
    columns = {kind.__name__.lower(): [field.name for field in fields(kind)] for kind in kinds}
    return columns | {
        "scans": ["status", "iterations", "objective", "dof", "reason"],
        "findings": [field.name for field in fields(Finding)],
    }


def _write(writer: "TableWriter", tables: list[str], estimate: "Estimate") -> None:
    import numpy as np

    names = _columns()
    for name in tables:
        columns: dict[str, Any]
        if name == "scans":
            columns = {column: [getattr(estimate, column)] for column in names[name]}
        elif name == "findings":
            columns = {column: [getattr(found, column) for found in estimate.findings] for column in names[name]}
        elif estimate.status != "diverged":
            table = getattr(estimate, name)
            columns = dict.fromkeys(names[name], np.full(len(table), np.nan)) | table.columns()
        else:
            continue
        writer.write(name, columns, estimate.time)


class _Tally:
    """What the summary needs, in memory that does not grow with the number of scans."""

    def __init__(self) -> None:
        self.statuses: Counter[str] = Counter()
        self._subjects: Counter[tuple[str, str]] = Counter()
        self._messages: dict[tuple[str, str], str] = {}
        self._failures: list[str] = []
        self._last: Estimate | None = None

    def add(self, estimate: "Estimate") -> None:
        self.statuses[estimate.status] += 1
        if estimate.reason and len(self._failures) < _LISTED:
            self._failures.append(f"{estimate.time}: {estimate.status}: {estimate.reason}")
        if estimate.status != "diverged":
            self._last = estimate
        for finding in estimate.findings:
            others = f" (or else {', '.join(finding.alternatives)})" if finding.alternatives else ""
            self._subjects[finding.kind, finding.subject] += 1
            self._messages[finding.kind, finding.subject] = finding.message + others

    def print(self, name: str) -> None:
        total = self.statuses.total()
        counts = ", ".join(f"{count:,} {status}" for status, count in self.statuses.items())
        print(f"{printable(name)}: {total:,} scan{'s' * (total != 1)}, {counts}")
        if (last := self._last) is not None:
            print(f"At {last.time}: J = {last.objective:.1f} for {last.dof} degrees of freedom")
            print_state(last)
        print("Findings:" if self._subjects else "No findings.")
        for key, count in self._subjects.most_common(_LISTED):
            print(f"  in {count:,} scan{'s' * (count > 1)}: {printable(self._messages[key])}")
        if len(self._subjects) > _LISTED:
            print(f"  and {len(self._subjects) - _LISTED:,} more; --out writes them all")
        for failure in self._failures:
            common.note(failure)
