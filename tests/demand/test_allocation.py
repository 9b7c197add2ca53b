from dataclasses import replace

import numpy as np
import pytest

from feedertwin import Generator, InputError, Meter, Scan, SolveError, Source, power_flow
from feedertwin.demand.allocation import LoadEstimator
from feedertwin.simulation.generator import synthetic_feeder
from feedertwin.simulation.metering import meter_plan
from feedertwin.simulation.published import ieee13, ieee37
from feedertwin.simulation.telemetry import Simulator
from feedertwin_services.demo.utility import invented_utility
from scans import KV, feeder, line, load, meters, switch
from town import unit

LINES = [line("s", "a"), line("a", "b"), line("b", "c"), line("c", "d")]
CHAIN = feeder(LINES, [load("a", 300), load("b", 600), load("c", 200), load("d", 400)])
TWO_AREAS = meters("pq line.s_a", "pq line.b_c")


def scaled(model, **factors):
    loads = [replace(d, p_kw=d.p_kw * (k := factors.get(d.name, 1)), q_kvar=d.q_kvar * k) for d in model.loads]
    return replace(model, loads=loads)


def exact(truth, plan, share=1e-3, **more):
    """Readings without noise, which claim to be `share` accurate."""
    scan = Simulator(truth, plan, seed=0, load_sigma=0, common_sigma=0, source_sigma=0).draw(noise=False, **more).scan
    return Scan(plan, scan.values, share * np.abs(scan.values) + 1e-2)


def assert_loads(allocation, truth, rel=5e-3, **more):
    assert (allocation.status, allocation.reason) == ("converged", "")
    found, true = allocation.devices, power_flow(truth, **more).devices
    np.testing.assert_allclose([found.p_kw, found.q_kvar], [true.p_kw, true.q_kvar], rtol=rel, atol=0.2)


def statuses(allocation):
    return dict(zip(allocation.areas.area, allocation.areas.status, strict=True))


def test_each_area_shares_its_mismatch_in_proportion_to_demand():
    allocation = LoadEstimator(CHAIN).allocate(exact(scaled(CHAIN, a=1.9, d=0.55), TWO_AREAS))
    assert_loads(allocation, scaled(CHAIN, a=1.3, b=1.3, c=0.7, d=0.7))
    row = allocation.areas.row("line.s_a", "b")
    assert (row["loads"], row["prior_kw"], row["p_kw"]) == pytest.approx((2, 300, 390), rel=5e-3)


def test_loads_that_already_meet_the_meters_are_left_alone():
    allocation = LoadEstimator(CHAIN).allocate(exact(scaled(CHAIN, a=1.01), TWO_AREAS, share=0.01))
    assert allocation.iterations == 1
    assert_loads(allocation, CHAIN, rel=1e-5)


def test_a_meter_on_the_far_terminal_heads_the_same_area():
    plan = tuple(replace(meter, terminal=2) for meter in TWO_AREAS)
    allocation = LoadEstimator(CHAIN).allocate(exact(truth := scaled(CHAIN, c=1.4, d=1.4), plan))
    assert_loads(allocation, truth)
    assert allocation.areas.row("line.b_c", "a")["p_kw"] == pytest.approx(280, rel=5e-3)


def test_a_current_scales_its_area_at_constant_power_factor():
    truth = scaled(CHAIN, c=1.5, d=1.5)
    assert_loads(LoadEstimator(CHAIN).allocate(exact(truth, meters("pq line.s_a", "i line.b_c"))), truth)


@pytest.mark.parametrize("kinds", ["pq", "i"])
def test_the_result_is_carried_to_the_secondary_of_a_delta_wye_unit(kinds):
    legs = [load("t_lv", 80, name=phase, nodes=(node,)) for node, phase in enumerate("abc", 1)]
    model = feeder(LINES[:1], legs, transformers=[unit("t", "a")])
    truth = scaled(model, a=1.5, b=0.7)
    allocation = LoadEstimator(model).allocate(exact(truth, meters(f"{kinds} line.s_a")))
    # Three wires tell four of the six powers, so the secondary comes near the truth and not onto it.
    assert allocation.reason == ""
    assert np.abs(allocation.devices.p_kw - [120, 56, 80]).sum() < 0.5 * (40 + 24)


def test_delta_loads_are_adjusted_through_both_their_phases():
    model = feeder(LINES[:2], [load("b", 300, name="ab", nodes=(1, 2), connection="delta"), load("a", 200, nodes=(3,))])
    truth = scaled(model, ab=1.4, a=0.8)
    assert_loads(LoadEstimator(model).allocate(exact(truth, meters("pq line.s_a"))), truth)


def test_a_metered_customer_keeps_its_reading_whatever_the_head_says():
    truth = scaled(CHAIN, a=1.2, b=2.0, c=1.2, d=1.2)
    model = replace(CHAIN, loads=[replace(d, model="constant_impedance") if d.name == "b" else d for d in CHAIN.loads])
    assert_loads(LoadEstimator(model).allocate(exact(truth, meters("pq line.s_a", "pq load.b abc"))), truth)


@pytest.mark.parametrize("kinds", ["pq", "i"])
@pytest.mark.parametrize("sigma", [0.0, 1.0])
def test_known_generation_may_reverse_the_flow(kinds, sigma):
    model = replace(CHAIN, generators=[Generator("g", bus="d", p_kw=100)])
    truth, plan = scaled(model, c=1.3, d=1.3), meters("pq line.s_a", f"{kinds} line.b_c", "p generator.g abc")
    truth = replace(truth, generators=[Generator("g", bus="d", p_kw=3000)])
    scan = exact(truth, plan, share=2e-4)
    assert scan.values[0] < 0
    assert_loads(LoadEstimator(model).allocate(Scan(plan, scan.values, [*scan.sigmas[:-1], sigma])), truth, rel=0.02)


def test_an_area_that_would_need_negative_load_is_reported_and_spoils_no_other():
    hidden = replace(CHAIN, generators=[Generator("g", bus="d", p_kw=900)])
    allocation = LoadEstimator(CHAIN).allocate(exact(hidden, TWO_AREAS))
    assert (allocation.status, statuses(allocation)["line.b_c"]) == ("diverged", "negative_load")
    assert "line.b_c would need negative load" in allocation.reason
    np.testing.assert_allclose(allocation.devices.p_kw, [300, 600, 0, 0], atol=6)


def test_an_area_with_nothing_to_adjust_is_reported():
    model = replace(CHAIN, loads=CHAIN.loads[2:])
    assert statuses(LoadEstimator(model).allocate(exact(model, TWO_AREAS)))["line.s_a"] == "nothing_to_adjust"
    allocation = LoadEstimator(model).allocate(exact(CHAIN, TWO_AREAS))
    assert (allocation.status, statuses(allocation)["line.b_c"]) == ("diverged", "matched")
    assert "line.s_a has nothing to adjust" in allocation.reason
    np.testing.assert_allclose(allocation.devices.p_kw, [200, 400], rtol=5e-3)


def test_areas_follow_the_switches_and_the_meters_that_are_present():
    ties = [switch("cut", "b", "c"), switch("tie", "s", "d", closed=False)]
    model = feeder([*LINES[:2], LINES[3], *ties], CHAIN.loads)
    plan = meters("pq line.s_a", "pq line.tie", "status line.cut", "status line.tie")
    estimator, moved = LoadEstimator(model), {"line.cut": 0, "line.tie": 1}
    truth = scaled(model, c=1.5, d=1.5)
    assert_loads(estimator.allocate(exact(truth, plan, settings=moved)), truth, settings=moved)
    allocation = estimator.allocate(exact(truth, plan[:6], settings=moved))
    assert statuses(allocation) == {"vsource.grid": "unmetered", "line.s_a": "matched"}
    dead = {"line.cut": 0, "line.tie": 0}
    assert_loads(estimator.allocate(exact(truth, plan, settings=dead)), truth, settings=dead)


def test_a_meter_on_a_loop_is_met():
    model = feeder([*LINES, line("s", "d", km=3)], CHAIN.loads)
    truth = scaled(model, a=1.3, b=1.3, c=1.3, d=1.3)
    assert_loads(LoadEstimator(model).allocate(exact(truth, meters("pq line.s_a", "pq line.s_d"))), truth, rel=0.02)


def test_the_substations_voltage_sets_the_source_unless_its_transducer_is_dead():
    truth = replace(CHAIN, sources=[Source("grid", bus="s", kv=KV, x_ohm=0.3, v_pu=1.04)])
    scan = exact(truth, meters("v bus.s", "v bus.d a", "pq bus.s"))
    allocation = LoadEstimator(CHAIN).allocate(scan)
    np.testing.assert_allclose(allocation.voltages.v_pu, power_flow(truth).voltages.v_pu, atol=1e-4)
    assert allocation.unused == ("v:bus.d:a",)
    allocation = LoadEstimator(CHAIN).allocate(Scan(scan.meters, [0, *scan.values[1:]], scan.sigmas))
    assert allocation.unused == ("v:bus.s:a", "v:bus.d:a")
    assert allocation.voltages.row("s", "a")["v_pu"] > 1.03


def test_a_generator_that_holds_its_voltage_does_not_fight_the_adjustment():
    model = replace(CHAIN, generators=[Generator("g", bus="d", p_kw=100, v_set_pu=0.995)])
    truth = scaled(model, a=1.2, b=1.2, c=1.2, d=1.2)
    assert_loads(LoadEstimator(model).allocate(exact(truth, meters("pq line.s_a", "pq generator.g abc"))), truth)


@pytest.mark.parametrize("build", [ieee13, ieee37, lambda: synthetic_feeder(300, seed=3)])
def test_noisy_scans_end_within_two_sigmas_and_nearer_the_truth(build):
    model = build()
    plan = meter_plan(model, seed=1)
    simulator, estimator, prior = Simulator(model, plan, seed=2), LoadEstimator(model), power_flow(model).devices.p_kw
    errors = np.zeros(2)
    for _ in range(10):
        scan, truth = simulator.draw()
        allocation = estimator.allocate(scan)
        assert (allocation.status, allocation.reason) == ("converged", "")
        for meter, value, sigma in zip(plan, scan.values, scan.sigmas, strict=True):
            if meter.element.startswith("line.") and meter.phase != "abc":
                row = allocation.branches.row(meter.element, meter.terminal, meter.phase)
                assert abs(row[{"p": "p_kw", "q": "q_kvar", "i": "i_a"}[meter.kind]] - value) <= 2 * sigma
        errors += np.abs([allocation.devices.p_kw, prior] - truth.devices().p_kw).sum(axis=1)
    assert errors[0] < 0.8 * errors[1]
    np.testing.assert_allclose(
        allocation.devices.p_kw, LoadEstimator(model).allocate(scan).devices.p_kw, rtol=1e-3, atol=1e-3
    )


def test_a_scan_that_no_power_flow_can_meet_has_no_state_and_harms_no_later_one():
    stiff = replace(CHAIN, loads=[replace(d, v_min_pu=0.0, v_low_pu=0.0, v_max_pu=100.0) for d in CHAIN.loads])
    estimator, scan = LoadEstimator(stiff), exact(CHAIN, TWO_AREAS)
    allocation = estimator.allocate(Scan(TWO_AREAS, scan.values * 100))
    assert (allocation.status, allocation.has_state) == ("diverged", False)
    with pytest.raises(SolveError, match="no state"):
        _ = allocation.voltages
    with pytest.raises(InputError, match="not in the model"):
        estimator.allocate(Scan([Meter("x", "p", "line.nowhere")], [1]))
    assert_loads(estimator.allocate(scan), CHAIN)
    assert statuses(estimator.allocate(Scan([], []))) == {"vsource.grid": "unmetered"}


def test_a_large_generator_that_the_model_lacks_is_blamed_on_its_area_and_not_on_the_power_flow():
    simulated = next(invented_utility(0, 1))
    allocation = LoadEstimator(simulated.model, demand=simulated.demand).allocate(simulated.scan(40))
    assert allocation.status == "diverged"
    assert "would need negative load" in allocation.reason
