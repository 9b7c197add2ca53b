"""How often a clean scan raises an alarm, and how often each kind of fault is named."""

from collections import Counter
from collections.abc import Iterator

import numpy as np

from feedertwin import Estimator, Feeder, Meter, Scan
from feedertwin.simulation.generator import synthetic_feeder
from feedertwin.simulation.metering import meter_plan
from feedertwin.simulation.published import ieee13, ieee37
from feedertwin.simulation.telemetry import Simulator

_METER_FAULTS = {
    "Reversed P or Q": ("pq", -1.0),
    "Dead transducer": ("vip", 0.0),
    "A thousand times too large": ("vipq", 1e3),
    "Voltage 5 % high": ("v", 1.05),
}


def false_alarms(feeder: Feeder, meters: tuple[Meter, ...], rate: float, scans: int, seed: int = 0) -> int:
    simulator, estimator = Simulator(feeder, meters, seed=seed), Estimator(feeder, false_alarm_rate=rate)
    return sum(bool(estimator.estimate(simulator.draw().scan).findings) for _ in range(scans))


def _faults(feeder: Feeder, simulator: Simulator, rng: np.random.Generator) -> Iterator[tuple[str, Scan, set[str]]]:
    meters, network = simulator.meters, simulator.network
    for name, (kinds, factor) in _METER_FAULTS.items():
        scan = simulator.draw().scan
        at = rng.choice([i for i, m in enumerate(meters) if m.kind in kinds and not m.element.startswith("load.")])
        yield (
            name,
            Scan(meters, scan.values * np.where(np.arange(len(meters)) == at, factor, 1), scan.sigmas),
            {meters[at].id},
        )
    if units := [unit for unit in feeder.generators if unit.kind == "generator"]:
        unit = units[rng.integers(len(units))]
        output = 0.0 if unit.p_kw else 0.6 * (unit.rating_kva or 0.0)
        yield "Generator started or tripped", simulator.draw(generation={unit.id: output}).scan, {unit.id}
    for name, elements in (
        ("Tap 4 steps off", [unit for unit in feeder.transformers if unit.regulated_winding]),
        ("Capacitor", feeder.capacitors),
        ("Switch wrongly closed in the model", [line for line in feeder.lines if line.is_switch and line.closed]),
        ("Tie wrongly open in the model", [line for line in feeder.lines if not line.closed]),
    ):
        if elements:
            element = elements[rng.integers(len(elements))].id
            told = network.model_setting(network.branch_index[element])
            true = told - 4 * np.sign(told - 0.5) if name.startswith("Tap") else 1 - told
            yield name, simulator.draw(settings={element: true}).scan, {element}


def main() -> None:
    feeders = [ieee13(generators=True), ieee37(generators=True), synthetic_feeder(1000, seed=2)]
    print("| Feeder | Meters | Setting | Alarms in 2,000 clean scans |\n|---|---|---|---|")
    for feeder in feeders:
        meters = meter_plan(feeder, smart_share=0.2)
        for rate in (0.01, 0.05):
            alarms = false_alarms(feeder, meters, rate, 2000)
            print(f"| {feeder.name} | {len(meters)} | {rate:.0%} | {alarms / 2000:.2%} |")

    verdicts: dict[str, Counter[str]] = {}
    for seed, feeder in enumerate([*feeders, synthetic_feeder(400, seed=1), synthetic_feeder(700, seed=3)]):
        simulator = Simulator(feeder, meter_plan(feeder, seed=seed, smart_share=0.2), seed=seed)
        estimator, rng = Estimator(feeder), np.random.default_rng(seed)
        for _ in range(40):
            for name, scan, true in _faults(feeder, simulator, rng):
                findings = estimator.estimate(scan).findings
                named = {finding.subject for finding in findings}
                listed = named.union(*(finding.alternatives for finding in findings))
                verdict = "named" if true <= named else "listed" if true <= listed else "wrong" if named else "silent"
                verdicts.setdefault(name, Counter())[verdict] += 1
    print("\n| Fault | Scans | Named | Among the alternatives | No finding | Something else named |")
    print("|---|---|---|---|---|---|")
    for name, count in verdicts.items():
        shares = " | ".join(
            f"{count[verdict] / count.total():.0%}" for verdict in ("named", "listed", "silent", "wrong")
        )
        print(f"| {name} | {count.total()} | {shares} |")


if __name__ == "__main__":
    main()
