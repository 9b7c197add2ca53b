"""The whole platform under load, through gRPC: `python -m benchmarks.fleet [PART...]`.

Each part starts its own `feedertwin serve` on loopback. The load generator runs on the same machine, and is left out
of the figures for memory and CPU. The part `memory` takes 20 minutes, so it runs only when it is named.
"""

import argparse
import time
from collections import Counter
from collections.abc import Iterator, Sequence

import numpy as np
import psutil

from benchmarks._fleet_load import Prepared, Watcher, prepare, publish
from benchmarks._fleet_platform import Running, running
from feedertwin.api.v1.results_pb2 import STATUS_CONVERGED

Row = tuple[str, str, str]
_MB = 1e6


def scale(platform: Running, fleet: Sequence[Prepared], args: argparse.Namespace) -> Iterator[Row]:
    """Every feeder gets a scan in each period, and a watcher times the gaps between its snapshots."""
    empty = platform.usage()
    loading_s = platform.load(fleet)
    with Watcher(platform.client, fields=["summary"]) as watcher:
        # The first round is not judged: it has no earlier snapshots to measure gaps from.
        sending = publish(platform.monitor, fleet, args.period, args.period + args.seconds)
        time.sleep(args.period)
        first = platform.usage()
        peak = max(usage.pss for usage in platform.samples(args.seconds, every_s=5))
        last = platform.usage()
        sending.result()
    heard = [h for h in watcher.heard if first.time <= h.time <= last.time]
    times = {feeder.id: [first.time] for feeder in fleet}
    for h in watcher.heard:
        times[h.feeder_id].append(h.time)
    gaps = [np.diff(np.sort([*(t for t in own if t < last.time), last.time])).max() for own in times.values()]
    with_sigmas = sum(
        bool(platform.client.snapshot(f.id, fields=["voltages.sigma_pu"]).voltages.sigma_pu) for f in fleet
    )
    alarms = {(s.feeder_id, alarm.subject) for s in platform.client.fleet() for alarm in s.alarms}
    spoilt = {(feeder.id, feeder.bad_point) for feeder in fleet if feeder.bad_point}
    cpu_ms = {name: 1e3 * s / len(heard) for name, s in (last.cpu_s - first.cpu_s).most_common()}

    points = np.mean([feeder.points for feeder in fleet])
    yield f"Feeders of {args.nodes:,} nodes and {points:.0f} points", f"{len(fleet):,}", "1,000"
    yield f"Longest wait for a snapshot, with scans every {args.period:g} s", f"{max(gaps):.1f} s", "10 s or less"
    yield "Estimates that converged", f"{sum(h.status == STATUS_CONVERGED for h in heard):,} of {len(heard):,}", "all"
    yield "Feeders whose snapshot has sigmas", f"{with_sigmas:,}", "all"
    yield "Spoilt meters with an alarm", f"{len(spoilt & alarms)} of {len(spoilt)}", ""
    yield "Memory of all processes (PSS), at its peak", f"{peak / 1e9:.2f} GB", "under 6 GB"
    yield "Memory without feeders", f"{empty.pss / 1e9:.2f} GB", ""
    for name in ("workers", "store"):
        grown = last.private[name] - empty.private[name]
        yield f"Memory for each feeder: {name}", f"{grown / len(fleet) / _MB:.2f} MB", ""
    yield "CPU for each estimate, in all", f"{sum(cpu_ms.values()):.1f} ms", ""
    for name in ("workers", "monitor", "store"):
        yield f"CPU for each estimate: {name}", f"{cpu_ms[name]:.2f} ms", ""
    yield "Loading the fleet, up to its first estimates", f"{loading_s:.0f} s", ""
    yield from _loss_of_a_worker(platform, fleet)


def _loss_of_a_worker(platform: Running, fleet: Sequence[Prepared]) -> Iterator[Row]:
    """Its feeders must be compiled again, so the pause grows with their number. Each gets one scan after the kill."""
    with Watcher(platform.client, fields=["summary"]) as watcher:
        killed = platform.kill_a_worker()
        sent = publish(platform.monitor, fleet, 8.0, 8.0).result()
        wanted = {batch.feeder_id: batch.scan_number for batch in sent}
        while any(summary.scan_number < wanted.get(summary.feeder_id, 0) for summary in platform.client.fleet()):
            time.sleep(2.0)
        time.sleep(1.0)
    waits_s = [watcher.arrival(batch) - killed for batch in sent]
    yield "After kill -9 of a worker, until every feeder is estimated again", f"{max(waits_s):.0f} s", ""


def ingest(platform: Running, fleet: Sequence[Prepared], args: argparse.Namespace) -> Iterator[Row]:
    """One stream carries scans as fast as they are acknowledged, while the workers estimate as many as they can."""
    platform.load(fleet)
    before, first = platform.client.fleet(), platform.usage()
    sent = publish(platform.monitor, fleet, 0.0, args.seconds).result()
    last, after = platform.usage(), platform.client.fleet()
    elapsed_s, accepted = last.time - first.time, sum(batch.accepted for batch in sent)
    estimates = sum(s.sequence for s in after) - sum(s.sequence for s in before)
    yield f"Readings stored each second, for {len(fleet)} feeders", f"{accepted / elapsed_s:,.0f}", "20,000"
    yield "Estimates each second meanwhile", f"{estimates / elapsed_s:.0f}", ""
    yield "The monitor's CPU for each reading", f"{1e6 * (last.cpu_s - first.cpu_s)['monitor'] / accepted:.1f} µs", ""


def latency(platform: Running, fleet: Sequence[Prepared], args: argparse.Namespace) -> Iterator[Row]:
    """From just before a scan is sent until a watcher holds its whole snapshot, labels and all."""
    platform.load(fleet)
    for name, together in (("spread over each second", False), ("at the same instant", True)):
        with Watcher(platform.client) as watcher:
            sent = publish(platform.monitor, fleet, 1.0, args.seconds, together=together).result()
            time.sleep(1.0)
        waits_ms = [1e3 * (watcher.arrival(batch) - batch.time) for batch in sent]
        median, p99 = np.percentile(waits_ms, [50, 99], method="higher")
        yield f"Scan to watcher, {len(fleet)} feeders {name}: p99", f"{p99:.0f} ms", "under 100 ms"
        yield f"The median of those {len(sent):,} scans", f"{median:.0f} ms", ""


def memory(platform: Running, fleet: Sequence[Prepared], args: argparse.Namespace) -> Iterator[Row]:
    """Private memory is judged, because a share of the libraries' pages changes with what else the machine runs."""
    platform.load(fleet)
    # Each feeder's trend grows until it has its 120 summaries, which must happen in the first quarter.
    sending = publish(platform.monitor, fleet, 2.0, 60 * args.minutes)
    samples, heard = [], 0
    for _ in range(60):
        with Watcher(platform.client, [fleet[0].id]), Watcher(platform.client, fields=["summary"]) as watcher:
            time.sleep(args.minutes)
        platform.client.fleet()
        samples.append(platform.usage())
        heard += len(watcher.heard) - len(fleet)
    sending.result()
    quarters = [np.median([s.private.total() for s in samples[at : at + 15]]) / _MB for at in range(0, 60, 15)]
    grown: Counter[str] = samples[-1].private - samples[15].private
    yield f"Snapshots watched in {args.minutes:g} minutes, of {len(fleet)} feeders", f"{heard:,}", ""
    yield "Private memory in each quarter of the run", ", ".join(f"{mb:.1f}" for mb in quarters) + " MB", "flat"
    for name, size in grown.most_common(2):
        yield f"Growth after the first quarter: {name}", f"{size / _MB:.1f} MB", ""


_PARTS = {"scale": (scale, 1000), "ingest": (ingest, 100), "latency": (latency, 10), "memory": (memory, 20)}


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m benchmarks.fleet", description=__doc__)
    parser.add_argument("parts", nargs="*", metavar="PART", help=f"any of {', '.join(_PARTS)}")
    parser.add_argument("--feeders", type=int, help=", ".join(f"{n} for {name}" for name, (_, n) in _PARTS.items()))
    parser.add_argument("--nodes", type=int, default=1000, help="in each feeder (1000)")
    parser.add_argument("--seconds", type=float, default=60.0, help="of each measurement (60)")
    parser.add_argument("--period", type=float, default=8.0, help="seconds between a feeder's scans, in scale (8)")
    parser.add_argument("--minutes", type=float, default=20.0, help="of the part memory (20)")
    args = parser.parse_args()
    if unknown := set(args.parts) - _PARTS.keys():
        parser.error(f"there is no part {min(unknown)}; use any of {', '.join(_PARTS)}")
    parts = [
        (_PARTS[name][0], args.feeders or _PARTS[name][1]) for name in args.parts or ("scale", "ingest", "latency")
    ]

    fleet = prepare(max(count for _, count in parts), args.nodes)
    print("| Measure | Figure | Target |\n|---|---|---|")
    for part, count in parts:
        with running() as platform:
            psutil.cpu_times_percent()
            for row in part(platform, fleet[:count], args):
                print(f"| {' | '.join(row)} |", flush=True)
            # On a virtual machine whose host is busy, the figures for time say little.
            print(f"| CPU that the host withheld meanwhile | {psutil.cpu_times_percent().steal:.0f} % | |")


if __name__ == "__main__":
    main()
