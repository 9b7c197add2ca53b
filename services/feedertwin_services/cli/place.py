"""`feedertwin place`."""

import argparse
import math
from pathlib import Path
from typing import TYPE_CHECKING

from feedertwin_services.cli import common, observe
from feedertwin_services.cli.tables import dialect_of

if TYPE_CHECKING:
    from feedertwin.observability.placement import Placement

_TABLES = "placement", "new_meters", "loss_costs"
_SHOWN = 5
_FIGURES = {
    "voltage": "the voltages' sigma",
    "redundancy": "the error that a meter can hide, for each sigma of its residual",
    "generators": "the sigma of the generators' output",
}


def add_arguments(parser: argparse.ArgumentParser) -> None:
    observe.add_arguments(parser)
    parser.add_argument("-n", "--count", type=int, default=5, metavar="N", help="how many instruments to place (5)")
    parser.add_argument("--goal", choices=tuple(_FIGURES), default="voltage", help="what they are for (voltage)")
    parser.add_argument("--candidates", type=Path, metavar="FILE", help="the meters to choose from (any bus or line)")
    for name, what in (("load", "each load's own relative error"), ("common", "the one that all loads share")):
        parser.add_argument(f"--{name}-sigma", type=common.number(), default=0.15, metavar="X", help=f"{what} (0.15)")


def run(args: argparse.Namespace) -> int:
    tables, settings = common.chosen_tables(args, _TABLES), common.settings_of(args)
    feeder, plan = observe.load_plan(args, "feedertwin.observability.placement")

    from feedertwin.formats.measurements import read_meters
    from feedertwin.formats.output import TableWriter
    from feedertwin.observability.placement import place_meters

    placement = place_meters(
        feeder,
        plan,
        args.count,
        goal=args.goal,
        candidates=read_meters(args.candidates, feeder, dialect=dialect_of(args)) if args.candidates else None,
        pseudo=not args.no_pseudo,
        load_sigma=args.load_sigma,
        common_sigma=args.common_sigma,
        settings=settings,
    )
    fields = "id", "kind", "element", "terminal", "phase"
    with TableWriter(args.out, tables) as writer:
        writer.write("placement", placement.sites.columns())
        writer.write("new_meters", {name: [getattr(meter, name) for meter in placement.meters] for name in fields})
        writer.write("loss_costs", placement.loss_costs.columns())
    _print(placement, args.goal, args.count)
    return 0


def _print(placement: "Placement", goal: str, count: int) -> None:
    sites, costs = placement.sites, placement.loss_costs
    if len(sites):
        print(f"{_FIGURES[goal]}, in {sites.unit[0]}: {sites.before[0]:.3g} now")
        shown = {name: getattr(sites, name) for name in ("element", "kinds", "phases")}
        shown |= {
            "after": [f"{x:.3g}" for x in sites.after],
            "gain": ["" if math.isnan(x) else f"{x:.1f} %" for x in sites.gain_pct],
        }
        shown |= {} if sites.critical is None else {"critical": sites.critical, "missing": sites.missing}
        common.print_table(list(shown), zip(*shown.values(), strict=True))
    if len(sites) < count:
        print(f"no {'other ' * bool(len(sites))}candidate gains anything")
    if len(costs):
        rises = ["critical" if rise == math.inf else f"+{rise:.1f} %" for rise in costs.rise_pct[:_SHOWN]]
        print()
        common.print_table(("if this meter is lost", "the voltages' sigma"), zip(costs.id, rises, strict=False))
