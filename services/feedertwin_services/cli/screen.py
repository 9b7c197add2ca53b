"""`feedertwin screen`."""

import argparse
import math
from collections import Counter
from dataclasses import replace
from typing import TYPE_CHECKING

from feedertwin.errors import InputError, printable
from feedertwin_services.cli import common

if TYPE_CHECKING:
    from feedertwin.monitoring.scenarios import Scenario
    from feedertwin.network.feeder import Feeder

_SHOWN = 10


def _numbers(text: str) -> list[float]:
    return [common.number()(part) for part in text.split(",")]


def add_arguments(parser: argparse.ArgumentParser) -> None:
    common.add_model_arguments(parser)
    parser.add_argument("--switching", action="store_true", help="close each tie, and open each switch on its loop")
    parser.add_argument(
        "--generation-kw", type=_numbers, default=[], metavar="A,B", help="a new generator of each size, bus by bus"
    )
    parser.add_argument("--at", metavar="BUS,BUS", help="the new generator's buses (every three-phase primary one)")
    parser.add_argument(
        "--load-scale", type=_numbers, default=[], metavar="A,B", help="try everything at each multiple of the load"
    )
    parser.add_argument("--confirm", type=int, default=5, metavar="N", help="solve the N worst exactly (5)")
    common.add_set_argument(parser)
    common.add_limits_argument(parser)
    common.add_output_arguments(parser)


def _scenarios(args: argparse.Namespace, feeder: "Feeder", settings: dict[str, float]) -> "list[Scenario]":
    from feedertwin.monitoring.scenarios import Scenario, generation_scenarios, switching_scenarios

    changes = [Scenario("as is"), *(switching_scenarios(feeder, settings=settings) if args.switching else ())]
    if args.switching and len(changes) == 1:
        common.note("the model has no open line to close")
    buses = [bus.strip() for bus in args.at.split(",")] if args.at else None
    for p_kw in dict.fromkeys(args.generation_kw):
        changes += generation_scenarios(feeder, p_kw, buses=buses, settings=settings)
    scales = dict.fromkeys(args.load_scale)
    return [replace(c, name=f"{c.name}, load × {k:g}", load_scale=k) for k in scales for c in changes] or changes


def run(args: argparse.Namespace) -> int:
    tables, settings = common.chosen_tables(args, ("screening",)), common.settings_of(args)
    if args.at and not args.generation_kw:
        raise InputError("--at needs --generation-kw")
    if not (args.switching or args.generation_kw or args.load_scale):
        raise InputError("say what to screen: --switching, --load-scale or --generation-kw")
    feeder = common.load_model(args, "feedertwin.monitoring.screening")

    from feedertwin.formats.output import TableWriter
    from feedertwin.monitoring.screening import screen_scenarios

    scenarios = _scenarios(args, feeder, settings)
    found = screen_scenarios(feeder, scenarios, confirm=args.confirm, limits=args.limits, settings=settings)
    with TableWriter(args.out, tables) as writer:
        writer.write("screening", found.columns())
    counts = ", ".join(f"{count:,} {status}" for status, count in Counter(found.status).items())
    print(f"{printable(feeder.name)}: {counts}")
    figures = [
        ["" if math.isnan(x) else f"{x:.4f}" for x in column[:_SHOWN]]
        for column in (found.v_min_pu, found.v_max_pu, found.margin_pu, found.loading_pu)
    ]
    by = ["exact" if exact else "single step" for exact in found.confirmed]
    header = "scenario", "status", "v_min_pu", "v_max_pu", "margin_pu", "loading_pu", "margin at", "solved by"
    common.print_table(header, zip(found.scenario, found.status, *figures, found.margin_at, by, strict=False))
    if errors := [error for error in found.error_pu if not math.isnan(error)]:
        print(f"in the confirmed scenarios the single step was off by up to {max(errors):.4f} pu")
    return 0
