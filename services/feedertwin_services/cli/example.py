"""`feedertwin example`."""

import argparse
import shutil
import tempfile
from pathlib import Path

from feedertwin.errors import InputError
from feedertwin_services.cli import common

_FILES = {
    "ieee13.json": "the IEEE 13-node feeder, with three unmetered generators",
    "ieee37.json": "the IEEE 37-node feeder, three-wire",
    "feeder.json": "a synthetic feeder, with services, rooftop PV, switches and a tie",
    "measurements.csv": "six scans of ieee13; the fifth has an undeclared generator and a bad meter",
    "customers.csv": "invented monthly bills for ieee13",
    "curves.csv": "typical curves for their three classes",
}


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("folder", type=Path, metavar="DIR", help="where to write the files")
    parser.add_argument("--nodes", type=int, default=400, help="the size of the synthetic feeder (400)")
    parser.add_argument("--seed", type=int, default=0, help="which synthetic feeder of that size (0)")
    parser.add_argument("--force", action="store_true", help="replace files of the same names")


def run(args: argparse.Namespace) -> int:
    with tempfile.TemporaryDirectory(prefix="feedertwin-") as scratch:
        _write(Path(scratch), args.nodes, args.seed)
        # The names are those that users give their own tables, so what differs from ours may be theirs.
        for name in _FILES:
            target = args.folder / name
            if not args.force and target.exists() and target.read_bytes() != Path(scratch, name).read_bytes():
                raise InputError(f"{target} exists and is not this example; choose another folder, or add --force")
        args.folder.mkdir(parents=True, exist_ok=True)
        for name in _FILES:
            shutil.copyfile(Path(scratch, name), args.folder / name)
    common.print_table(("file", "holds"), ((args.folder / name, holds) for name, holds in _FILES.items()))
    return 0


def _write(folder: Path, nodes: int, seed: int) -> None:
    from feedertwin.formats.measurements import write_scans
    from feedertwin.formats.models import write_model
    from feedertwin.formats.output import TableWriter
    from feedertwin.simulation import sample
    from feedertwin.simulation.generator import synthetic_feeder
    from feedertwin.simulation.published import ieee13, ieee37

    feeder = ieee13(generators=True)
    write_model(synthetic_feeder(nodes, seed=seed, name="feeder"), folder / "feeder.json")
    write_model(feeder, folder / "ieee13.json")
    write_model(ieee37(), folder / "ieee37.json")
    write_scans(folder / "measurements.csv", sample.sample_scans(feeder))
    with TableWriter(folder) as tables:
        tables.write("customers", sample.sample_customers(feeder))
        tables.write("curves", sample.sample_curves())
