"""`feedertwin allocate`."""

import argparse
from collections import Counter
from dataclasses import fields
from typing import TYPE_CHECKING

from feedertwin.errors import printable
from feedertwin_services.cli import common
from feedertwin_services.cli.bills import add_demand_arguments, load_demand
from feedertwin_services.cli.scans import add_scan_arguments, load_scans

if TYPE_CHECKING:
    from feedertwin.demand.outcome import Allocation

_TABLES = "scans", "voltages", "branches", "devices", "areas"
_SCAN_COLUMNS = "status", "iterations", "objective", "dof", "reason"
_LISTED = 10


def add_arguments(parser: argparse.ArgumentParser) -> None:
    common.add_model_arguments(parser)
    add_scan_arguments(parser)
    add_demand_arguments(parser)
    common.add_output_arguments(parser)


def run(args: argparse.Namespace) -> int:
    tables = common.chosen_tables(args, _TABLES)
    feeder = common.load_model(args, "feedertwin.demand.allocation")

    from feedertwin.demand.allocation import LoadEstimator
    from feedertwin.demand.areas import Areas
    from feedertwin.formats.output import TableWriter
    from feedertwin.network.state import Branches, Devices, Voltages

    demand = load_demand(args, feeder)
    estimator = LoadEstimator(feeder, demand=demand)
    scans = load_scans(args, estimator._network)
    statuses, unused, last, remarks = Counter[str](), set[str](), None, 0
    with TableWriter(args.out, tables) as writer:
        for kind in (Voltages, Branches, Devices, Areas):
            names = [field.name for field in fields(kind) if not field.name.startswith("sigma")]
            writer.declare(kind.__name__.lower(), ["time", *names])
        for scan in common.progress(scans, len(scans), "Allocating"):
            allocation = estimator.allocate(scan)
            statuses[allocation.status] += 1
            if allocation.reason and (remarks := remarks + 1) <= _LISTED:
                common.note(f"{scan.time}: {allocation.reason}")
            writer.write("scans", {name: [getattr(allocation, name)] for name in _SCAN_COLUMNS}, scan.time)
            if allocation.has_state:
                last = allocation
                unused.update(allocation.unused)
                for name in tables:
                    if name != "scans":
                        writer.write(name, getattr(allocation, name).columns(), scan.time)
    if unused:
        common.note(f"{len(unused):,} meters, such as {min(unused)}, are of no use to allocation; `estimate` uses them")
    counts = ", ".join(f"{count:,} {status}" for status, count in statuses.items())
    print(f"{printable(feeder.name)}: {len(scans):,} scan{'s' * (len(scans) != 1)}, {counts}")
    if last is not None:
        _print_areas(last)
    return int("diverged" in statuses)


def _print_areas(allocation: "Allocation") -> None:
    areas = allocation.areas
    print(f"At {allocation.time}, with {allocation.losses_kw:,.1f} kW of losses:")
    powers = ([f"{kw:,.1f}" for kw in column] for column in (areas.prior_kw, areas.p_kw))
    rows = list(zip(areas.area, areas.phase, areas.loads, *powers, areas.status, strict=True))
    common.print_table(("area", "phase", "loads", "prior kW", "adjusted kW", "status"), rows[: 3 * _LISTED])
    if len(rows) > 3 * _LISTED:
        print(f"and {len(rows) - 3 * _LISTED:,} more; --out writes them all")
