"""`feedertwin curves`."""

import argparse
from pathlib import Path

from feedertwin_services.cli import common
from feedertwin_services.cli.bills import add_customers_arguments, load_customers, load_holidays
from feedertwin_services.cli.tables import add_quality_argument, dialect_of


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("history", type=Path, metavar="HISTORY", help="time, id and kw; or time and a column a meter")
    add_customers_arguments(parser)
    parser.add_argument("--slot", type=common.number(1, 1440), default=60, metavar="MINUTES", help="its length (60)")
    parser.add_argument("--stamped-at-end", action="store_true", help="a reading's time ends its interval")
    parser.add_argument("--time-zone", metavar="ZONE", help="the customers' time zone, for times that carry another")
    add_quality_argument(parser)
    parser.add_argument("--out", type=Path, metavar="DIR", help="write curves.csv here")


def run(args: argparse.Namespace) -> int:
    from feedertwin.demand.calendar import clock_text
    from feedertwin.formats.billing import write_curves
    from feedertwin.formats.history import learn_curves
    from feedertwin.formats.output import TableWriter

    learnt = learn_curves(
        args.history,
        load_customers(args),
        slot_minutes=args.slot,
        stamped_at_end=args.stamped_at_end,
        holidays=load_holidays(args),
        time_zone=args.time_zone,
        good_quality=args.good_quality,
        dialect=dialect_of(args),
    )
    for text in learnt.notes:
        common.note(text)
    curves, meters = learnt.curves, learnt.meters
    with TableWriter(args.out) as writer:
        if args.out:
            write_curves(args.out / "curves.csv", curves)
        if not args.customers and learnt.kwh is not None:
            names = {"id": meters, "element": meters, "class": meters, "phases": [""] * len(meters)}
            writer.write("customers", {**names, "kwh": learnt.kwh.clip(0)})
    print(f"{len(curves.classes):,} classes of {len(curves.start_s):,} slots, from {len(meters):,} meters")
    peaks = zip(
        curves.classes[:10], curves.mean[:, 0], curves.std[:, 0], curves.mean[:, 0].argmax(axis=1), strict=False
    )
    rows = [(name, clock_text(curves.start_s[at]), f"{mean[at]:.2f} ± {std[at]:.2f}") for name, mean, std, at in peaks]
    common.print_table(("class", "weekday peak", "per unit"), rows)
    return 0
