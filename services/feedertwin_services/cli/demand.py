"""`feedertwin demand`."""

import argparse

from feedertwin.errors import InputError, printable
from feedertwin_services.cli import common
from feedertwin_services.cli.bills import add_demand_arguments, load_demand, time_of

_TABLES = "demand", "unplaced"


def add_arguments(parser: argparse.ArgumentParser) -> None:
    common.add_model_arguments(parser)
    add_demand_arguments(parser)
    when = parser.add_mutually_exclusive_group(required=True)
    when.add_argument("--at", metavar="TIME", help="one moment, such as 2024-01-17T19:07")
    when.add_argument("--day", metavar="DATE", help="every slot of one day")
    common.add_output_arguments(parser)


def run(args: argparse.Namespace) -> int:
    from feedertwin.formats.output import TableWriter

    tables = common.chosen_tables(args, _TABLES)
    time = time_of("--at", args.at, args) if args.day is None else time_of("--day", args.day, args)
    args.shapes = True
    feeder = common.load_model(args, "feedertwin.demand.aggregation")
    demand = load_demand(args, feeder)
    assert demand is not None
    if not demand.feeder.loads and not demand.feeder.generators:
        raise InputError(f"{args.model} has no loads; give --customers and --curves")
    if time.tzinfo and not feeder.time_zone:
        common.note(f"the model has no time zone, so {time:%H:%M} is taken as its local time; see --time-zone")
    produced, elements = {generator.id for generator in demand.feeder.generators}, demand.at(time).element.tolist()
    consumes, totals = [element not in produced for element in elements], []
    with TableWriter(args.out, tables) as writer:
        writer.write("unplaced", demand.unplaced.columns())
        for start in [time] if args.day is None else demand.slots(time.date()):
            table = demand.at(start)
            writer.write("demand", table.columns(), None if args.day is None else start)
            load = table.p_kw[consumes].sum()
            totals.append((load, table.q_kvar[consumes].sum(), table.p_kw.sum() - load, start))
    print(f"{printable(feeder.name)}: demand on {len(set(elements)):,} elements")
    shown = [("", totals[0])] if args.day is None else [("lowest ", min(totals)), ("highest ", max(totals))]
    for label, (load, reactive, generated, start) in shown:
        generation = f", and {generated:,.1f} kW generated" if produced else ""
        print(f"  {label}at {start}: {load:,.1f} kW, {reactive:,.1f} kvar{generation}")
    return 0
