"""The seven studies of Colombo (UFSC, 2016, chapter 6), and its sweep of declared output.

The meter plans are its tables 3 and 16, and the outputs its tables 4, 17 and 18. An accuracy is three sigmas.
"""

from dataclasses import dataclass, field
from functools import cache

import numpy as np

from feedertwin import Estimator, Feeder, Meter, Scan
from feedertwin.network.state import State
from feedertwin.simulation.published import ieee13, ieee37
from feedertwin.simulation.telemetry import Simulator

LOAD_SIGMA = 0.05
DRAWS = 200


@dataclass(frozen=True)
class Study:
    """Outputs are in kVA for each leg, by generator number. `found` is what the dissertation estimated."""

    buses: int
    true: dict[int, list[complex]]
    declared: dict[int, list[complex]] = field(default_factory=dict)
    found: dict[int, list[complex]] = field(default_factory=dict)
    cos_theta: float | None = None


_RUNNING = {1: [200 + 100j] * 3, 3: [150 + 75j] * 2}
STUDIES = {
    "13 A": Study(13, _RUNNING, _RUNNING),
    "13 B": Study(
        13,
        _RUNNING,
        {2: [250 + 125j] * 3, 3: _RUNNING[3]},
        {1: [201.8 + 106.3j, 197.1 + 102.2j, 201.1 + 101.0j], 2: [-6.5 - 1.9j, 6.3 - 1.6j, 5.6 + 0.2j]},
        0.9909,
    ),
    "13 C": Study(
        13,
        {1: [150 + 75j] * 3, 2: [75 + 37.5j] * 3, 3: [150 + 75j] * 2},
        {},
        {
            1: [151.3 + 83.9j, 153.4 + 75.8j, 149.5 + 75.7j],
            2: [68.7 + 39.3j, 67.4 + 39.8j, 71.2 + 39.2j],
            3: [141.8 + 76.5j, 143.2 + 75.5j],
        },
        0.9800,
    ),
    "37 A": Study(37, {}),
    "37 B": Study(37, {1: [250 + 125j] * 3}, {}, {1: [253.4 + 123.1j, 247.8 + 126.8j, 250.8 + 127.2j]}, 0.9739),
    "37 C": Study(
        37,
        {1: [175 + 87.5j] * 3, 3: [70 + 150j] * 3},
        {},
        {1: [174.9 + 83.6j, 167.5 + 87.9j, 173.6 + 86.9j], 3: [69.7 + 149.6j, 70.6 + 152.6j, 74.4 + 152.0j]},
        0.9602,
    ),
    "37 D": Study(
        37,
        {2: [150 + 75j] * 3, 3: [110 + 50j, 80 + 60j, 95 + 30j], 4: [200 + 120j, 100 + 50j, 200 + 120j]},
        {},
        {
            2: [145.3 + 72.9j, 139.2 + 73.0j, 148.5 + 73.3j],
            3: [116.0 + 51.1j, 80.6 + 58.6j, 95.1 + 30.8j],
            4: [201.2 + 120.8j, 102.1 + 49.1j, 201.7 + 121.8j],
        },
        0.9807,
    ),
}

# Buses with voltage meters, lines with P and Q meters, lines with current meters, and buses with smart meters.
_PLANS = {
    13: (
        "650 634 671 611 652 675",
        "rg60-632 632-633 632-670 670-671 671-680 671-684",
        "632-670 671-684",
        "634 671 692 611 652 675",
    ),
    37: (
        "799 701 729 720 718 722 734 738",
        "701-702 702-713 713-704 704-714 704-720 720-707 709-708 707-724 733-734 734-710 734-737 711-740 711-741",
        "701-702 702-703 704-720 709-708 708-732 708-733",
        "714 720 718 725 722 734 737 735 736 738",
    ),
}


@cache
def setting(buses: int) -> tuple[Feeder, tuple[Meter, ...]]:
    feeder = (ieee13 if buses == 13 else ieee37)(generators=True)
    voltages, flows, currents, smart = (text.split() for text in _PLANS[buses])
    lines = {f"{line.bus1}-{line.bus2}".lower(): line for line in feeder.lines}
    on_bus = {"611": ["c"], "652": ["a"]}
    pairs = ["a", "b", "c"] if buses == 13 else ["ab", "bc", "ca"]
    points = [("v", f"bus.{bus}", phase) for bus in voltages for phase in on_bus.get(bus, pairs)]
    for kinds, names in (("pq", flows), ("i", currents)):
        points += [(k, lines[n].id, "abc"[node - 1]) for n in names for node in lines[n].nodes1 for k in kinds]
    points += [(kind, load.id, "abc") for load in feeder.loads if load.bus in smart for kind in "pq"]
    return feeder, tuple(Meter(":".join(point), *point) for point in points)


@dataclass(frozen=True)
class Outcome:
    right: float  # the share of draws that name exactly the wrongly declared units
    named: dict[int, float]  # the share that name each unit
    error_kva: float  # the mean, over their phases
    cos_theta: float  # the median of each draw's smallest
    multiplier: dict[int, float]  # the mean root of each unit's statistic
    output_kw: dict[int, float]


def _phase_kva(state: State, unit: str) -> np.ndarray:
    """What flows in each conductor. A closed delta's legs also carry a circulating current, which no meter sees."""
    legs = state.network.legs
    own = legs.of(state.network.device_index[unit])
    current = np.zeros(len(state.x) + 1, complex)
    np.add.at(current, legs.head[own], state.leg_current[own])
    np.subtract.at(current, legs.tail[own], state.leg_current[own])
    return state.x[legs.head[own]] * current[legs.head[own]].conj() * state.network.base_va / 1e3


def run(study: Study, draws: int = DRAWS, seed: int = 0) -> Outcome:
    feeder, meters = setting(study.buses)
    legs = {n: ["ab", "bc", "ca"] if study.buses == 37 else ["abc"[k - 1] for k in unit.nodes]
            for n, unit in enumerate(feeder.generators, 1)}  # fmt: skip
    true, declared = (
        {n: np.array(given.get(n, [0j] * len(legs[n]))) for n in legs} for given in (study.true, study.declared)
    )
    wrong = [n for n in legs if (true[n] != declared[n]).any()]
    claims = tuple(Meter(f"{k}{n}{leg}", k, f"generator.dg{n}", leg) for n in legs for leg in legs[n] for k in "pq")
    claimed = np.concatenate([declared[n] for n in legs]).view(np.float64)
    smart = np.array([meter.element.startswith("load.") for meter in meters])
    sigmas = {"load_sigma": LOAD_SIGMA, "common_sigma": 0.0}
    simulator, estimator = Simulator(feeder, meters, seed=seed, **sigmas), Estimator(feeder, **sigmas)
    rng, everything = np.random.default_rng(seed), meters + claims

    subjects, errors, cosines, found = [], [], [], {n: [] for n in wrong}
    for _ in range(draws):
        exact, truth = simulator.draw(generation={f"generator.dg{n}": true[n] for n in legs}, noise=False)
        sigma = exact.sigmas / np.where(smart, 3.0, 1.0)
        values = exact.values + sigma * rng.standard_normal(len(meters))
        estimate = estimator.estimate(Scan(everything, [*values, *claimed], [*sigma, *(0.0 * claimed)]))
        findings = {finding.subject: finding for finding in estimate.findings}
        subjects.append(findings.keys())
        cosines += [min(f.cos_theta for f in estimate.findings if f.kind == "generation_mismatch")] if wrong else []
        for n in wrong:
            errors += list(
                np.abs(_phase_kva(estimate._state, f"generator.dg{n}") - _phase_kva(truth, f"generator.dg{n}"))
            )
            if finding := findings.get(f"generator.dg{n}"):
                found[n].append((finding.statistic**0.5, finding.estimated))
    return Outcome(
        right=float(np.mean([names == {f"generator.dg{n}" for n in wrong} for names in subjects])),
        named={n: float(np.mean([f"generator.dg{n}" in names for names in subjects])) for n in legs},
        error_kva=float(np.mean(errors)) if wrong else 0.0,
        cos_theta=float(np.median(cosines)) if wrong else 0.0,
        multiplier={n: np.mean(found[n], axis=0)[0] for n in wrong},
        output_kw={n: np.mean(found[n], axis=0)[1] for n in wrong},
    )


def published_error_kva(study: Study) -> float:
    return float(np.mean([abs(np.array(found) - study.true.get(n, 0j)).mean() for n, found in study.found.items()]))


def sweep(share: float, draws: int = DRAWS) -> Outcome:
    """Study 37 D with unit 4 declared at this share of 200 + j120 kVA on each leg (§6.3.5.2)."""
    return run(Study(37, STUDIES["37 D"].true, {4: [share * (200 + 120j)] * 3}), draws)


def main() -> None:
    print("| Study | Exactly right | Error by phase, kVA | Dissertation's | cos θ | Dissertation's |")
    print("|---|---|---|---|---|---|")
    for name, study in STUDIES.items():
        outcome = run(study)
        figures = ["–"] * 4
        if study.found:
            figures = [f"{outcome.error_kva:.1f}", f"{published_error_kva(study):.1f}"]
            figures += [f"{outcome.cos_theta:.4f}", f"{study.cos_theta:.4f}"]
        print(f"| {name} | {outcome.right:.1%} | {' | '.join(figures)} |")
    print("\n| Declared by leg, kW | Unit 4 named | Its multiplier | Its estimated total, kW |\n|---|---|---|---|")
    for step in range(25):
        outcome = sweep(step / 20)
        print(f"| {10 * step} | {outcome.named[4]:.0%} | {outcome.multiplier[4]:.0f} | {outcome.output_kw[4]:.1f} |")


if __name__ == "__main__":
    main()
