"""The demand aggregator's and the load estimator's speed, and the memory of `estimate` on a long file.

Usage: python benchmarks/demand.py [FOLDER], the folder of the Mux feeder.
"""

import os
import subprocess
import sys
import tempfile
import time
from datetime import date, datetime, timedelta
from pathlib import Path

import numpy as np

from feedertwin import Feeder, Line, Meter, Scan, Source, Transformer, Winding, read_model, write_model
from feedertwin.demand.aggregation import Demand
from feedertwin.demand.allocation import LoadEstimator
from feedertwin.formats.billing import read_curves, read_customers
from feedertwin.formats.measurements import write_scans
from feedertwin.formats.output import TableWriter
from feedertwin.simulation.generator import synthetic_feeder
from feedertwin.simulation.metering import meter_plan
from feedertwin.simulation.telemetry import Simulator

MUX = Path(__file__).resolve().parents[2] / "shared/feeders/brazil/mux"
CUSTOMERS, TRANSFORMERS, CLASSES = 1_000_000, 20_000, 40
DAY = datetime(2024, 1, 17)


def child(*arguments):
    """What a fresh Python prints, and its peak memory in MB, which Linux counts anew from the start of a program."""
    peak = "open('/proc/self/status').read().split('VmHWM:')[1].split()[0]"
    report = f"import atexit; atexit.register(lambda: print({peak}))"
    script = f"{report}; import runpy, sys; sys.argv = sys.argv[1:]; {arguments[0]}"
    words = subprocess.run(
        [sys.executable, "-c", script, *map(str, arguments)], check=True, capture_output=True
    ).stdout.split()
    return words[:-1], int(words[-1]) / 1024


def write_billing(folder):
    rng = np.random.default_rng(1)
    elements = np.array([f"transformer.t{k}" for k in range(TRANSFORMERS)], dtype=object)
    classes = np.array([f"class_{k}" for k in range(CLASSES)], dtype=object)
    days, slots = np.array(["weekday", "saturday", "sunday"], dtype=object), np.arange(96)
    which, day, slot = np.indices((CLASSES, 3, 96)).reshape(3, -1)
    clock = np.array([f"{k // 4:02}:{k % 4 * 15:02}" for k in slots], dtype=object)
    with TableWriter(folder) as writer:
        writer.write(
            "curves",
            {"class": classes[which], "day_type": days[day], "time": clock[slot], "mean": rng.random(len(day))},
        )
        customers = {
            "id": [f"c{k}" for k in range(CUSTOMERS)],
            "element": rng.choice(elements, CUSTOMERS),
            "class": rng.choice(classes, CUSTOMERS),
            "phases": rng.choice(np.array(["a", "b", "c", "ab", "bc", "ca", "abc"], dtype=object), CUSTOMERS),
            "kwh": rng.gamma(2, 100, CUSTOMERS).round(1),
        }
        writer.write("customers", customers)


def aggregate(folder):
    """Prints the CPU seconds from the files to the last slot of a day."""
    lines = [Line(f"l{k}", bus1=f"p{k // 2}", bus2=f"p{k + 1}", r_ohm=0.01, x_ohm=0.01) for k in range(TRANSFORMERS)]
    units = [
        Transformer(
            f"t{k}",
            windings=(Winding(bus=f"p{k}", kv=13.8, kva=75, connection="delta"), Winding(bus=f"s{k}", kv=0.38, kva=75)),
            x_pct=(4.0,),
        )
        for k in range(TRANSFORMERS)
    ]
    feeder = Feeder(name="utility", sources=[Source("grid", bus="p0", kv=13.8)], lines=lines, transformers=units)
    start = time.process_time()
    demand = Demand(feeder, read_customers(folder / "customers.csv"), read_curves(folder / "curves.csv"))
    tables = [demand.at(slot) for slot in demand.slots(date(2024, 1, 17))]
    assert (len(tables), len(tables[0]), len(demand.unplaced)) == (96, 3 * TRANSFORMERS, 0)
    print(time.process_time() - start)


def allocation_ms(folder):
    model = read_model(folder / "primary.dss")
    demand = Demand(model, read_customers(folder / "customers.csv"), read_curves(folder / "curves.csv"))
    points = [("pq", "line.smt_905"), ("pq", "line.smt_1658"), ("i", "line.smt_775"), ("v", "bus.1_tap2_1")]
    meters = [
        Meter(f"{kind}:{at}:{phase}", kind, at, phase) for kinds, at in points for kind in kinds for phase in "abc"
    ]
    simulator, estimator, times = Simulator(demand.feeder, meters, seed=1), LoadEstimator(model, demand=demand), []
    for slot in demand.slots(DAY.date()):
        scan = simulator.draw(slot, mean=demand.forecast(simulator.network, slot).mean).scan
        start = time.process_time()
        allocation = estimator.allocate(scan)
        times.append(1e3 * (time.process_time() - start))
        assert allocation.status == "converged", allocation.reason
    return np.median(times[1:]), np.percentile(times[1:], 95)


def estimate_mb(folder, counts):
    feeder = synthetic_feeder(300, seed=1)
    write_model(feeder, folder / "feeder.json")
    meters = meter_plan(feeder, smart_share=1.0)
    simulator, peaks = Simulator(feeder, meters, seed=1, memory=0.9), []
    drawn = [simulator.draw().scan for _ in range(10)]
    for count in counts:
        scans = (Scan(meters, (s := drawn[k % 10]).values, s.sigmas, DAY + timedelta(minutes=k)) for k in range(count))
        write_scans(folder / "scans.csv", scans)
        command = "estimate", folder / "feeder.json", folder / "scans.csv", "--state-only", "--out", folder / "out"
        peaks.append(child("runpy.run_module('feedertwin_services', run_name='__main__')", *command)[1])
    return len(meters), peaks


def main(mux=MUX):
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
    print("| Job | Measured | Target |\n|---|---|---|")
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        write_billing(folder)
        words, peak = child(
            f"import pathlib; runpy.run_path({__file__!r})['aggregate'](pathlib.Path(sys.argv[1]))", folder
        )
        job = f"Read {CUSTOMERS:,} customers on {TRANSFORMERS:,} transformers, and aggregate 96 slots"
        print(f"| {job} | {float(words[0]):.1f} s, {peak:,.0f} MB | 10 s, 2 GB |", flush=True)
        if mux.is_dir():
            median, high = allocation_ms(mux)
            print(
                f"| A warm allocation of the Mux feeder | {median:.1f} ms (95 % under {high:.1f} ms) | 25 ms |",
                flush=True,
            )
        counts = 360, 1440
        meters, peaks = estimate_mb(folder, counts)
        job = f"`estimate` on {counts[0]} and on {counts[1]:,} scans of {meters} meters"
        print(f"| {job} | {peaks[0]:.0f} MB and {peaks[1]:.0f} MB | no growth |")


if __name__ == "__main__":
    main(*map(Path, sys.argv[1:]))
