from dataclasses import replace

import numpy as np
import pytest
from scipy.stats import norm

from feedertwin import Estimator, Scan, Source, Transformer, Winding, power_flow
from feedertwin.simulation.published import ieee37
from feedertwin.simulation.telemetry import Simulator
from scans import KV, feeder, line, load, meters


def at(v_pu, kv):
    return feeder([], [load("s", 0.001)], sources=[Source("grid", bus="s", kv=kv, v_pu=v_pu)])


@pytest.mark.parametrize(
    ("limits", "kv", "low", "high"),
    [
        ("ansi", 0.48, 0.95, 1.05),
        ("ansi", 12.47, 0.975, 1.05),
        ("en50160", 0.4, 0.9, 1.1),
        ("en50160", 20, 0.9, 1.1),
        ("prodist", 0.38, 0.92, 1.05),
        ("prodist", 13.8, 0.93, 1.05),
        ("prodist", 69, 0.95, 1.05),
    ],
)
def test_each_standard_has_its_own_band_at_each_level(limits, kv, low, high):
    kinds = [
        set(power_flow(at(v, kv), limits=limits).violations.kind)
        for v in (low - 1e-3, low + 1e-3, high - 1e-3, high + 1e-3)
    ]
    assert kinds == [{"undervoltage"}, set(), set(), {"overvoltage"}]


def test_the_probability_follows_from_the_voltage_and_its_sigma():
    base = 1e3 * KV / np.sqrt(3)
    estimate = Estimator(at(1.04, KV)).estimate(Scan(meters("v bus.s"), [1.048 * base] * 3, [0.005 * base] * 3))
    voltage, row = estimate.voltages.row("s", "a"), estimate.violations.row("overvoltage", "bus.s", "a")
    assert row["probability"] == pytest.approx(norm.sf(1.05, voltage["v_pu"], voltage["sigma_pu"]))
    assert 0.05 < row["probability"] < 0.5


def test_an_ungrounded_section_is_judged_between_phases():
    flow = power_flow(ieee37())
    row = flow.violations.row("undervoltage", "bus.740", "ca")
    c, a = (flow.voltages.row("740", phase) for phase in "ca")
    across = abs(c["v_pu"] * np.exp(1j * np.radians(c["angle_deg"] - a["angle_deg"])) - a["v_pu"])
    assert row["value_pu"] == pytest.approx(across / np.sqrt(3))


def test_unbalance_and_overload_have_the_spread_that_sampling_gives():
    sides = [Winding(bus=bus, kv=kv, kva=1500) for bus, kv in (("a", KV), ("b", 4.16))]
    model = feeder(
        [line("s", "a", 6, rating_a=170)],
        [load("b", 1300, nodes=(1,))],
        transformers=[Transformer("t", windings=sides, x_pct=(2.0,))],
    )
    estimate = Estimator(model, limits="en50160", load_sigma=0.05, common_sigma=0).estimate(Scan([], []))
    simulator = Simulator(model, [], seed=0, load_sigma=0.05, common_sigma=0, source_sigma=0.02)
    turn, samples = np.exp(2j * np.pi / 3 * np.arange(3)), []
    for _ in range(400):
        state = simulator.draw().state
        v, through = state.x[6:9], [state.branches().row("transformer.t", 1, phase) for phase in "abc"]
        power = abs(sum(complex(row["p_kw"], row["q_kvar"]) for row in through))
        samples.append(
            [abs(v @ turn**2 / (v @ turn)), state.branches().row("line.s_a", 1, "a")["i_a"] / 170, power / 1500]
        )
    keys = ("unbalance", "bus.b"), ("overload", "line.s_a"), ("overload", "transformer.t")
    rows = [estimate.violations.row(*key) for key in keys]
    assert [row["value_pu"] for row in rows] == pytest.approx(np.mean(samples, axis=0), rel=0.02)
    assert [row["sigma_pu"] for row in rows] == pytest.approx(np.std(samples, axis=0), rel=0.2)


def test_a_dead_section_is_not_an_undervoltage():
    model = feeder([replace(line("s", "a"), closed=False)], [load("a", 100)])
    assert len(power_flow(model).violations) == 0
