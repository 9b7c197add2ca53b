"""How long estimates pause after each fault, with ten feeders of 1,000 nodes on two workers.

The figure is the time from the fault until every feeder has a snapshot of a scan published after it.
"""

import signal
import sys
import tempfile
import time
from pathlib import Path

import psutil

sys.path.append(str(Path(__file__).parents[1] / "tests"))

from feedertwin.api.client import ServiceError
from feedertwin.simulation.generator import synthetic_feeder
from ray_cluster import ray_nodes
from rigs import Rig, Site, living, settings_in, until


def resumed(rig, sites):
    numbers = {}
    while True:
        try:
            for site in sites:
                if site.id not in numbers:
                    numbers[site.id] = rig.client.publish(site.id, site.draw()).scan_number
            if all(summary.scan_number >= numbers[summary.feeder_id] for summary in rig.client.fleet()):
                return
        except ServiceError:
            pass
        time.sleep(0.05)


def measure(rig, sites, fault, find, target_s, number=signal.SIGKILL):
    until(lambda: len(set(rig.store.roster.owners().values()) & set(rig.store.roster.alive())) == 2, "two workers")
    resumed(rig, sites)
    victim = psutil.Process(find())
    # A node's actors die with it, as they would with their machine.
    doomed = [victim, *(child for child in victim.children() if "FeederActor" in child.name())]
    start = time.monotonic()
    for process in reversed(doomed):
        rig.kill(process.pid, number)
    until(lambda: not living(doomed))
    resumed(rig, sites)
    print(f"| {fault} | {time.monotonic() - start:.1f} s | {target_s} s |", flush=True)


def raylet_of(rig):
    return next(p.pid for p in psutil.Process(rig.platform.pids["scheduler"]).children() if p.name() == "raylet")


def fleet(rig):
    return [Site(rig.client, synthetic_feeder(1000, seed=seed)) for seed in range(10)]


def main():
    print("| Fault | Estimates resume after | Target |\n|---|---|---|")
    with tempfile.TemporaryDirectory() as folder:
        with Rig(settings_in(folder, workers=2)) as rig:
            sites, redis = fleet(rig), rig.store.connection.redis
            rig.platform.wait_until_estimating()
            measure(rig, sites, "kill -9 of an actor", lambda: rig.pid_of(rig.store.roster.alive()[0]), 10)
            measure(rig, sites, "kill -9 of the monitor", lambda: rig.platform.pids["monitor"], 30)
            measure(rig, sites, "SIGTERM to the monitor", lambda: rig.platform.pids["monitor"], 30, signal.SIGTERM)
            measure(rig, sites, "kill -9 of the store", lambda: redis.info()["process_id"], 30)
            measure(rig, sites, "kill -9 of the embedded Ray", lambda: raylet_of(rig), 30)
        with (
            ray_nodes() as ray,
            Rig(settings_in(Path(folder, "nodes"), ray_address=ray.address, log_file=f"{folder}/log")) as rig,
        ):
            raylets, sites = [ray.add()[1] for _ in range(2)], fleet(rig)
            measure(rig, sites, "kill -9 of one of two Ray nodes", lambda: raylets[0], 30)


if __name__ == "__main__":
    main()
