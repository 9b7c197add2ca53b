"""How soon the console draws, in Chromium on a real platform, and how soon the demo has its first estimates."""

import os
import shutil
import statistics
import subprocess
import sys
import tempfile
import time
from pathlib import Path

from playwright.sync_api import Browser, sync_playwright

from feedertwin import Client, Feeder, ieee13, read_model, synthetic_feeder
from feedertwin.api.v1.results_pb2 import STATUS_CONVERGED
from feedertwin.api.v1.topology_service_pb2 import FeederOptions
from feedertwin.simulation.metering import meter_plan
from feedertwin.simulation.telemetry import Simulator
from feedertwin_services.runtime.connect import connect
from feedertwin_services.runtime.settings import Settings
from feedertwin_services.supervisor.platform import Platform
from feedertwin_services.supervisor.preflight import with_free_ports

_IEEE_8500 = Path(__file__).resolve().parents[2] / "shared/feeders/ieee/8500-Node/Master-unbal.dss"
_FLEET, _VISITS = 1000, 5
# Milliseconds from the start of navigation until the frame after the one in which all the selectors first match.
_STOPWATCH = """selectors => new Promise(resolve => {
  const look = () => selectors.every(selector => document.querySelector(selector))
    ? requestAnimationFrame(() => resolve(performance.now())) : requestAnimationFrame(look);
  look();
})"""


def _add(client: Client, feeder: Feeder, ids: list[str]) -> None:
    meters = meter_plan(feeder)
    simulator = Simulator(feeder, meters, seed=0)
    for feeder_id in ids:
        client.create_feeder(feeder_id, feeder, options=FeederOptions(stale_after_seconds=3600))
        client.set_points(feeder_id, meters)
        client.publish(feeder_id, simulator.draw().scan)
    assert client.estimate(ids[-1], fields=["summary"]).summary.status == STATUS_CONVERGED
    while not all(summary.sequence and summary.HasField("scan_time") for summary in client.fleet()):
        time.sleep(1)


def _drawing_s(browser: Browser, url: str, *selectors: str) -> float:
    """The median of several first visits, each with nothing cached."""
    times = []
    for _ in range(_VISITS):
        with browser.new_context(viewport={"width": 1366, "height": 768}) as context:
            page = context.new_page()
            page.goto(url, wait_until="commit")
            times.append(page.evaluate(_STOPWATCH, list(selectors)) / 1e3)
    return statistics.median(times)


def drawing() -> None:
    public = _IEEE_8500.is_file()
    large = read_model(_IEEE_8500) if public else synthetic_feeder(8500, seed=0)
    name = "IEEE 8500" if public else "A synthetic feeder of 8,500 nodes"
    with tempfile.TemporaryDirectory() as folder, sync_playwright() as driver:
        settings = with_free_ports(Settings(data_dir=folder, log_file=f"{folder}/log", allocation_interval_s=0))
        url = f"http://127.0.0.1:{settings.console_port}/"
        offline = ["--no-proxy-server", "--host-resolver-rules=MAP * ~NOTFOUND, EXCLUDE 127.0.0.1"]
        browser = driver.chromium.launch(executable_path=shutil.which("chromium"), args=offline)
        with Platform(settings) as platform, connect(settings) as client:
            platform.wait_until_estimating()
            _add(client, large, ["large"])
            took_s = _drawing_s(browser, f"{url}#/feeder/large", "canvas[data-drawn=state]", ".chart[data-drawn]")
            print(f"| {name}: map and profile drawn | {took_s:.2f} s | 2 s |", flush=True)
            _add(client, ieee13(), [f"f{number}" for number in range(1, _FLEET)])
            took_s = _drawing_s(browser, url, f"table[aria-rowcount='{_FLEET + 1}'] tbody tr")
            print(f"| A fleet of {_FLEET:,}: counted, sorted and drawn | {took_s:.2f} s | 1 s |", flush=True)


def demo() -> None:
    """An empty cache of kernels makes the first run that of a fresh installation."""
    command = [sys.executable, "-m", "feedertwin_services", "demo", "--free-ports", "--duration", "0"]
    with tempfile.TemporaryDirectory() as cache:
        for run in ("first run, with compilation", "later runs"):
            started, environment = time.monotonic(), os.environ | {"NUMBA_CACHE_DIR": cache}
            with subprocess.Popen(command, stdout=subprocess.PIPE, text=True, env=environment) as process:
                lines = [(line, time.monotonic() - started) for line in process.stdout]
            first_s, all_s = (
                next(at for line, at in lines if words in line) for words in ("first estimates", "SIMULATED")
            )
            print(f"| Demo, {run}: first estimates | {first_s:.1f} s | 30 s |")
            print(f"| Demo, {run}: all 20 feeders | {all_s:.1f} s | |", flush=True)


def main() -> None:
    print("| Case | Wall time | Target |\n|---|---|---|")
    drawing()
    demo()


if __name__ == "__main__":
    main()
