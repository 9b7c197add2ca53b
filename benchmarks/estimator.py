"""The estimator's own targets, on the IEEE 8500-node and Mux feeders, and the command's start-up time."""

import os
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterable
from pathlib import Path
from statistics import median

import numpy as np

from feedertwin import Estimator, Meter, Scan, read_model
from feedertwin.simulation.metering import meter_plan
from feedertwin.simulation.telemetry import Simulator

PUBLIC = Path(__file__).resolve().parents[2] / "shared"
_SCANS = 21
_FAULTS = {"p": -1.0, "q": 1000.0, "v": 1.05, "i": 2.0}


def _times_ms(estimator: Estimator, scans: Iterable[Scan], *, cold: bool) -> list[float]:
    """With every sigma and the findings. The first scan, which also analyses the pattern, is left out."""
    times = []
    for scan in scans:
        if cold:
            estimator.reset()
        start = time.process_time()
        estimate = estimator.estimate(scan)
        _ = estimate.voltages, estimate.branches, estimate.devices, estimate.findings
        times.append(1e3 * (time.process_time() - start))
    return times[1:]


def _spoiled(scan: Scan, rng: np.random.Generator) -> Scan:
    at = rng.integers(len(scan.meters))
    values = scan.values.copy()
    values[at] *= _FAULTS[scan.meters[at].kind]
    return Scan(scan.meters, values, scan.sigmas)


def _ieee8500() -> list[tuple[str, str, str]]:
    feeder, rng = read_model(PUBLIC / "feeders/ieee/8500-Node/Master-unbal.dss"), np.random.default_rng(0)
    few = meter_plan(feeder, flows=3, currents=1, voltages=20, smart_share=0)[:50]
    smart = tuple(Meter(f"{kind}.{load.id}", kind, load.id, "abc") for load in feeder.loads for kind in "pq")
    simulator, estimator = Simulator(feeder, few, seed=0), Estimator(feeder)
    scans = [simulator.draw().scan for _ in range(_SCANS)]
    warm, clean = (median(_times_ms(estimator, scans, cold=cold)) for cold in (False, True))
    bad = _times_ms(estimator, [_spoiled(scan, rng) for scan in scans], cold=True)
    simulator = Simulator(feeder, few + smart, seed=0)
    every = median(_times_ms(Estimator(feeder), [simulator.draw().scan for _ in range(_SCANS)], cold=True))
    return [
        ("IEEE 8500, warm scan with every sigma", f"{warm:.0f} ms", "100 ms"),
        (f"The same, cold-started, with {len(few)} meters", f"{clean:.0f} ms", ""),
        ("With one bad meter, against that", f"{median(bad) / clean:.1f} × (worst {max(bad) / clean:.1f} ×)", "4 ×"),
        ("With a smart meter on every load, against that", f"{every / clean:.1f} ×", "3 ×"),
    ]


def _command(*words: object) -> tuple[float, float]:
    """Seconds, and the peak resident MiB of the command or its child."""
    start = time.perf_counter()
    process = subprocess.Popen(
        [sys.executable, "-m", "feedertwin_services", *map(str, words)],
        stdout=subprocess.DEVNULL,
        stderr=subprocess.DEVNULL,
    )
    _, status, usage = os.wait4(process.pid, 0)
    process.returncode = os.waitstatus_to_exitcode(status)
    if process.returncode:
        raise SystemExit(f"feedertwin {' '.join(map(str, words))} ended with status {process.returncode}")
    return time.perf_counter() - start, usage.ru_maxrss / 1024


def main() -> None:
    with tempfile.TemporaryDirectory() as scratch:
        folder = Path(scratch)
        _command("example", folder)
        small = "estimate", folder / "ieee13.json", folder / "measurements.csv", "--out", folder / "out"
        rows = [
            ("`feedertwin --help`", f"{median(_command('--help')[0] for _ in range(5)):.2f} s", "0.3 s"),
            (
                "`feedertwin estimate`, IEEE 13, six scans",
                f"{median(_command(*small)[0] for _ in range(5)):.2f} s",
                "2 s",
            ),
        ]
        if (PUBLIC / "feeders").is_dir():
            inputs = PUBLIC / "feeders/brazil/mux/average_load.dss", PUBLIC / "cases/estimate/mux/measurements.csv"
            peak = _command("estimate", *inputs, "--out", folder / "mux")[1]
            rows += [("`feedertwin estimate`, Mux, 21,516 nodes, every table", f"{peak:.0f} MiB", "1 GB"), *_ieee8500()]
        else:
            print("The IEEE 8500 and Mux feeders are left out: they are not in ../shared/feeders.")
    print("| Work | Measured | At most |\n|---|---|---|", *(f"| {' | '.join(row)} |" for row in rows), sep="\n")


if __name__ == "__main__":
    main()
