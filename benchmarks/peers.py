"""Us beside power-grid-model, pandapower and OpenDSS: `python -m benchmarks.peers [PART...]`.

A part is a number of nodes, `lv`, `scaling`, `pandapower` or `ieee8500`. A number or `lv` runs with voltage meters all
over the feeder, and again with one at the source alone; `2700/many` and `2700/one` run only that half.

All tools get the same network, readings, priors and tolerance, and take turns on one thread. Every scan has fresh noise
and moved loads. A time is CPU time for one scan, averaged within a round, and the median of the rounds. Memory is what
the built, warm model holds.
"""

import argparse
import ctypes
import gc
import re
import time
from collections.abc import Callable, Iterator
from contextlib import suppress
from dataclasses import dataclass, field, replace
from functools import partial
from importlib.metadata import version
from importlib.util import find_spec
from itertools import chain, product, zip_longest
from statistics import median
from typing import Any

import numpy as np
import psutil

from benchmarks import peers_cases as cases
from benchmarks.peers_cases import Case, Job
from feedertwin import Estimator, Scan, read_model

_PARTS = ("lv", "400", "2700", "8500", "85000", "scaling", "pandapower", "ieee8500")
_ROUNDS = 5
_TARGETS_FROM = 2_600  # nodes
_STATE, _FULL = "Feedertwin, state only", "Feedertwin, sigmas and diagnosis"
_LINEAR, _NEWTON = "iterative_linear", "newton_raphson"


@dataclass
class Runner:
    """One way of estimating a case, and how it has done so far."""

    build: Callable[[], Callable[[list[Scan]], Job]]
    times_ms: list[float] = field(default_factory=list)
    squared_errors: list[float] = field(default_factory=list)
    memory_mb: float = 0.0
    failure: str = ""

    @property
    def ms(self) -> float:
        return np.nan if self.failure else median(self.times_ms)

    @property
    def error_pu(self) -> float:
        return np.nan if self.failure else float(np.sqrt(np.mean(self.squared_errors)))

    def rounds(self, case: Case) -> Iterator[None]:
        """Pauses after each round, so that the tools can take turns. The first round only warms up."""
        try:
            before = _resident_mb()
            prepare = self.build()
            for number, part in enumerate(np.array_split(np.arange(len(case.scans)), _ROUNDS + 1)):
                job = prepare([case.scans[k] for k in part])
                start = time.process_time()
                found = job()
                if number:
                    self.times_ms.append(1e3 * (time.process_time() - start) / len(part))
                    self.squared_errors.append(float(np.mean((np.array(found) - case.truth[part]) ** 2)))
                else:
                    del found, job
                    self.memory_mb = _resident_mb() - before
                yield
        except Exception as error:  # A tool's failure is a result.
            cause = getattr(error, "errors", [error])[0]  # of a batch, the first scan's
            self.failure = f"{type(cause).__name__}: {' '.join(str(cause).split())[:60]}"


def _resident_mb() -> float:
    gc.collect()
    with suppress(OSError, AttributeError):
        ctypes.CDLL("libc.so.6").malloc_trim(0)
    return psutil.Process().memory_info().rss / 2**20


def _ours(case: Case, state_only: bool) -> Callable[[list[Scan]], Job]:
    estimator = Estimator(case.feeder, load_sigma=cases.LOAD_SIGMA, common_sigma=0, tolerance_pu=cases.TOLERANCE_PU)

    def voltages(scan: Scan) -> Any:
        estimate = estimator.estimate(scan, state_only=state_only)
        # Tables are made when they are read, so all that has a sigma is read.
        wanted = () if state_only else (estimate.branches, estimate.devices, estimate.findings)
        return (estimate.voltages.v_pu, *wanted)[0]

    return lambda scans: lambda: [voltages(scan) for scan in scans]


def _power_grid_model(case: Case, method: str, batch: bool, angles: bool) -> Callable[[list[Scan]], Job]:
    from benchmarks.peers_pgm import Peer

    return partial(Peer(case, angles=angles).job, method=method, batch=batch)


def _pandapower(case: Case) -> Callable[[list[Scan]], Job]:
    from benchmarks.peers_pandapower import Peer

    return Peer(case).job


def race(case: Case) -> dict[str, Runner]:
    """power-grid-model runs in batch and single calls, with and without the source's angles, and is given its best."""
    ways = {name: [Runner(partial(_ours, case, name == _STATE))] for name in (_STATE, _FULL)}
    if case.name == "balanced":
        ways["pandapower"] = [Runner(partial(_pandapower, case))]
    else:
        for method in (_LINEAR, _NEWTON):
            choices = product((True, False), repeat=2)
            ways[method] = [Runner(partial(_power_grid_model, case, method, *choice)) for choice in choices]
    _take_turns([runner.rounds(case) for runner in chain.from_iterable(ways.values())])
    return {name: _best(runners) for name, runners in ways.items()}


def _take_turns(turns: list[Iterator[None]]) -> None:
    for _ in zip_longest(*turns):
        pass


def _best(runners: list[Runner]) -> Runner:
    """The time of the fastest, with the error of the most accurate."""
    finished = [runner for runner in runners if not runner.failure] or runners[:1]
    errors = min(finished, key=lambda runner: runner.error_pu).squared_errors
    return replace(min(finished, key=lambda runner: runner.ms), squared_errors=errors)


def _row(*cells: object) -> str:
    return f"| {' | '.join(map(str, cells))} |"


def _target(work: str, where: str, ratio: float, limit: float) -> str:
    verdict = (
        ("no ratio", "a tool failed") if np.isnan(ratio) else (f"{ratio:.2f}", ("missed", "met")[int(ratio <= limit)])
    )
    return _row(work, where, verdict[0], f"{limit:g}", verdict[1])


def _estimation_targets(where: str, found: dict[str, Runner]) -> list[str]:
    state, full, linear, newton = (found[name] for name in (_STATE, _FULL, _LINEAR, _NEWTON))
    return [
        _target(f"State only, against {_LINEAR}", where, state.ms / linear.ms, 1.0),
        _target(f"State only, against {_NEWTON}", where, state.ms / newton.ms, 0.2),
        _target(f"Sigmas and diagnosis, against {_NEWTON}", where, full.ms / newton.ms, 0.5),
        _target(
            "Voltage error, against its better", where, full.error_pu / np.fmin(linear.error_pu, newton.error_pu), 1.05
        ),
    ]


def _scaling_targets() -> list[str]:
    """The two sizes take turns too, because a machine's speed drifts from one minute to the next."""
    where, sizes = "8,500 to 85,000", [cases.generated(n, 8 * (_ROUNDS + 1), voltages=True) for n in (8_500, 85_000)]
    small, large = ({name: Runner(partial(_ours, case, name == _STATE)) for name in (_STATE, _FULL)} for case in sizes)
    _take_turns([own[name].rounds(case) for name in small for own, case in zip((small, large), sizes, strict=True)])
    return [
        _target("Ten times the nodes: time, state only", where, large[_STATE].ms / small[_STATE].ms, 12),
        _target("Ten times the nodes: time, with sigmas", where, large[_FULL].ms / small[_FULL].ms, 12),
        _target("Ten times the nodes: memory", where, large[_FULL].memory_mb / small[_FULL].memory_mb, 12),
    ]


def _ieee8500() -> list[str]:
    from benchmarks import peers_ieee8500 as work

    feeder, where = read_model(work.MASTER), "IEEE 8500"
    ours, opendss, gap = work.power_flows(feeder)
    warm, cold, changed = work.estimates(feeder)
    for tool, ms, error in (
        ("Feedertwin, power flow", ours, f"{gap:.0e} from OpenDSS"),
        ("OpenDSS, power flow", opendss, ""),
        (f"{_FULL}: warm", warm, ""),
        (f"{_FULL}: cold", cold, ""),
        (f"{_FULL}: after a switch change", changed, ""),
    ):
        print(_row(where, tool, f"{ms:.2f}", "", error), flush=True)
    return [
        _target("Warm power flow, against OpenDSS", where, ours / opendss, 1.0),
        _target("After a switch change, against a cold scan", where, changed / cold, 3.0),
    ]


def _case(part: str) -> Case:
    if part == "pandapower":
        return cases.balanced(400, 4 * (_ROUNDS + 1))
    size, _, voltmeters = part.partition("/")
    if size == "lv":
        return cases.european_lv(12 * (_ROUNDS + 1), voltages=voltmeters == "many")
    n_scans = min(max(33_000 // int(size), 3), 40) * (_ROUNDS + 1)
    return cases.generated(int(size), n_scans, voltages=voltmeters == "many")


def _halves(part: str) -> list[str]:
    return [f"{part}/many", f"{part}/one"] if part == "lv" or part.isdecimal() else [part]


def main(parts: tuple[str, ...] = _PARTS) -> None:
    for package in ("power_grid_model", "pandapower"):
        print(f"{package} {version(package) if find_spec(package) else 'is not installed; `make bench` installs it'}")
    if not cases.PUBLIC_FEEDERS.is_dir():
        print("The European LV and IEEE 8500 feeders are left out: they are not in ../shared/feeders/ieee.")
        parts = tuple(part for part in parts if not part.startswith(("lv", "ieee8500")))
    # Compiling and importing belong to no case.
    race(cases.generated(60, _ROUNDS + 1, voltages=True))
    if "pandapower" in parts:
        race(cases.balanced(60, _ROUNDS + 1))

    print(f"\n{_row('Network', 'Tool', 'ms a scan', 'MiB', 'RMS voltage error, pu')}\n{_row(*['---'] * 5)}")
    targets = []
    for part in chain.from_iterable(map(_halves, parts)):
        if part == "ieee8500":
            targets += _ieee8500()
            continue
        if part == "scaling":
            targets += _scaling_targets()
            continue
        case = _case(part)
        where = f"{case.name}, {case.truth.shape[1]:,} nodes{', one voltmeter' * part.endswith('/one')}"
        results = race(case)
        for tool, runner in results.items():
            figures = f"{runner.ms:.2f}", f"{runner.memory_mb:.0f}", f"{runner.error_pu:.2e}"
            print(
                _row(where, tool, *((f"failed: {runner.failure}", "", "") if runner.failure else figures)), flush=True
            )
        if case.truth.shape[1] >= _TARGETS_FROM:
            targets += _estimation_targets(where, results)
    if targets:
        print(f"\n{_row('Work', 'Network', 'Ratio', 'At most', 'Target')}", _row(*["---"] * 5), *targets, sep="\n")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", metavar="PART", default=_PARTS)
    chosen = tuple(parser.parse_args().parts)
    if wrong := [part for part in chosen if part not in _PARTS and not re.fullmatch(r"(lv|\d+)(/many|/one)?", part)]:
        parser.error(f"{wrong[0]} is neither a number of nodes nor one of lv, scaling, pandapower and ieee8500")
    main(chosen)
