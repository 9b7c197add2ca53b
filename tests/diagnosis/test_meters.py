from dataclasses import replace

import numpy as np
import pytest
from scipy.stats import binom

from benchmarks.study_faults import false_alarms
from feedertwin import Estimator, Generator, Scan
from feedertwin.simulation.generator import synthetic_feeder
from feedertwin.simulation.metering import meter_plan
from feedertwin.simulation.published import ieee13
from feedertwin.simulation.telemetry import Simulator
from scans import changed, draw, feeder, line, load, meters, named

PLAN = meters(
    *("v bus.650", "v bus.671", "v bus.675", "v bus.634", "pq line.650632", "pq line.632670", "pq line.670671"),
    *("i line.650632", "pq line.692675", "pq load.675a abc", "pq load.675c abc", "pq load.611 abc"),
)


@pytest.mark.parametrize(
    ("meter", "fault", "hint"),
    [
        ("p:line.632670:a", lambda v: -v, "reversed"),
        ("q:line.650632:c", lambda v: 1000 * v, "a thousand times"),
        ("v:bus.671:b", lambda v: 1000 * v, "a thousand times"),
        ("v:bus.675:a", lambda v: 0, "reads 0 V"),
        ("i:line.650632:b", lambda v: 0, "reads 0 A"),
        ("i:line.650632:b", lambda v: -v, "reversed"),
        ("v:bus.634:c", lambda v: 1.04 * v, "should read"),
        ("p:load.675a:abc", lambda v: -v, "reversed"),
        ("p:line.670671:c", lambda v: 1e30, "should read"),
    ],
)
def test_a_bad_meter_is_named_kept_and_given_its_true_value(meter, fault, hint):
    scan, truth = draw(ieee13(), PLAN, seed=1)
    estimate = Estimator(ieee13()).estimate(changed(scan, {meter: fault}))
    (finding,) = estimate.findings
    at = [m.id for m in PLAN].index(meter)
    assert (finding.kind, finding.subject) == ("bad_measurement", meter)
    assert hint in finding.message
    assert finding.estimated == pytest.approx(scan.values[at], abs=4 * np.hypot(finding.sigma, scan.sigmas[at]))
    assert finding.statistic > finding.threshold > 9
    assert 0.8 < finding.cos_theta <= 1
    row = estimate.residuals.row(meter)
    assert (row["rejected"], row["value"]) == (True, pytest.approx(fault(scan.values[at])))
    assert row["estimate"] == pytest.approx(finding.estimated)
    assert estimate.voltages.v_pu == pytest.approx(truth.voltages().v_pu, abs=0.006)


def test_the_normalised_residual_is_what_leaving_the_meter_out_takes_from_j():
    scan = draw(ieee13(), PLAN, seed=2).scan
    whole = Estimator(ieee13(), tolerance_pu=1e-9).estimate(scan)
    for at in range(0, len(PLAN), 4):
        keep = np.arange(len(PLAN)) != at
        rest = Estimator(ieee13()).estimate(Scan(PLAN[:at] + PLAN[at + 1 :], scan.values[keep], scan.sigmas[keep]))
        row = whole.residuals.row(PLAN[at].id)
        assert row["normalised"] ** 2 == pytest.approx(whole.objective - rest.objective, rel=0.05, abs=0.01)
        assert np.sign(row["normalised"]) == np.sign(row["value"] - row["estimate"])


@pytest.mark.parametrize("count", [3, 25])
def test_many_bad_meters_are_all_named(count):
    model, rng = synthetic_feeder(600, seed=1), np.random.default_rng(count)
    scan = draw(model, meter_plan(model, smart_share=0.5)).scan
    bad = rng.choice([meter.id for meter in scan.meters if meter.kind == "v"], count, replace=False)
    estimate = Estimator(model).estimate(changed(scan, dict.fromkeys(bad, lambda v: v * rng.choice([0.92, 1.08]))))
    assert named(estimate) == {("bad_measurement", meter) for meter in bad}


def test_meters_that_cannot_be_told_apart_give_one_finding_with_its_alternative():
    model = feeder([line("s", "a"), line("a", "b")], [load("b", 900)])
    scan = draw(model, meters("p line.s_a abc", "p line.a_b abc")).scan
    (finding,) = Estimator(model).estimate(changed(scan, {"p:line.a_b:abc": lambda v: 1.15 * v})).findings
    assert {finding.subject, *finding.alternatives} == {"p:line.s_a:abc", "p:line.a_b:abc"}


def test_meters_that_nothing_checks_are_listed_as_undetectable():
    model = feeder([line("s", "a")], [load("a", 900)])
    scan = draw(model, meters("v bus.s", "pq load.a", "p line.s_a a")).scan
    residuals = Estimator(model, pseudo=False).estimate(scan).residuals
    assert set(residuals.id[residuals.detectable]) == {"p:load.a:a", "p:line.s_a:a"}


def test_an_error_of_the_smallest_detectable_size_is_caught_nine_times_in_ten():
    simulator, estimator, meter = Simulator(ieee13(), PLAN, seed=5), Estimator(ieee13()), "v:bus.671:a"
    size = estimator.estimate(simulator.draw().scan).residuals.row(meter)["smallest_error"]
    scans = (changed(simulator.draw().scan, {meter: lambda v: v + size}) for _ in range(150))
    assert np.mean([bool(estimator.estimate(scan).findings) for scan in scans]) == pytest.approx(0.9, abs=0.07)


@pytest.mark.parametrize(("name", "factor"), [("611", 3.0), ("611", 0.0), ("675a", 2.2), ("652", 4.0), ("646", 3.0)])
def test_a_customer_who_really_departs_from_the_curve_is_not_a_bad_meter(name, factor):
    model = ieee13()
    loads = [replace(d, p_kw=d.p_kw * factor, q_kvar=d.q_kvar * factor) if d.name == name else d for d in model.loads]
    scan, truth = draw(replace(model, loads=loads), PLAN, seed=3)
    estimate = Estimator(model).estimate(scan)
    assert estimate.findings == ()
    assert estimate.voltages.v_pu == pytest.approx(truth.voltages().v_pu, abs=0.015)


def test_a_feeder_at_a_fifth_of_its_modelled_load_raises_no_alarm():
    scan, truth = Simulator(ieee13(), PLAN, seed=0, common_sigma=0).draw(scale=0.2)
    estimate = Estimator(ieee13()).estimate(scan)
    assert estimate.findings == ()
    assert estimate.voltages.v_pu == pytest.approx(truth.voltages().v_pu, abs=0.005)


def test_widespread_disagreement_is_called_unexplained():
    model = synthetic_feeder(600, seed=1)
    scan = draw(model, meter_plan(model, smart_share=0.8), noise=False).scan
    volts = np.array([meter.kind == "v" for meter in scan.meters])
    values = scan.values + 2.3 * scan.sigmas * volts * np.random.default_rng(0).choice([-1, 1], len(volts))
    (finding,) = Estimator(model).estimate(Scan(scan.meters, values, scan.sigmas)).findings
    assert finding.kind == "unexplained"
    assert finding.statistic > finding.threshold


@pytest.mark.parametrize("kind", ["generator", "pvsystem"])
def test_flow_reverses_past_a_current_only_meter(kind):
    """The generator is declared off throughout; the PV system's forecast is right on average."""
    unit = Generator("g", bus="b", p_kw=0 if kind == "generator" else 600, rating_kva=1500, kind=kind)
    model = feeder([line("s", "a"), line("a", "b")], [load("a", 300), load("b", 600)], generators=[unit])
    simulator = Simulator(model, meters(*("v bus.s", "pq line.s_a", "i line.a_b", "pq load.a abc")), seed=0, memory=0.9)
    estimator = Estimator(model)
    for output in (0, 1200, 1300, 0, 1100) if kind == "generator" else (300, 900, 300, 950):
        scan, truth = simulator.draw(generation={unit.id: output})
        estimate = estimator.estimate(scan)
        assert named(estimate) == ({("generation_mismatch", unit.id)} if kind == "generator" and output else set())
        true = truth.branches().row("line.a_b", 1, "a")["p_kw"]
        assert estimate.branches.row("line.a_b", 1, "a")["p_kw"] == pytest.approx(true, abs=8)


def test_a_current_of_zero_is_estimated_as_zero():
    model = feeder([line("s", "a"), line("a", "b")], [load("a", 300), load("b", 20)])
    estimate = Estimator(model, load_sigma=1.0).estimate(Scan(meters("i line.a_b"), [0.0, 0.001, 0.0], [0.01] * 3))
    assert (estimate.status, estimate.findings) == ("converged", ())
    assert estimate.devices.row("load.b")["p_kw"] == pytest.approx(0, abs=0.2)


def test_diagnosis_of_a_scan_that_diverges_names_the_meter_that_made_it_diverge():
    model = feeder([line("s", "a", 12)], [replace(load("a", 2500), v_min_pu=0.001, v_low_pu=0.0)])
    scan = changed(
        draw(model, meters("v bus.s", "v bus.a", "pq line.s_a", "p load.a abc")).scan,
        {"p:load.a:abc": lambda v: 12 * v},
    )
    scan = Scan(scan.meters, scan.values, scan.sigmas * np.where(np.arange(len(scan.meters)) < 12, 1, 0.001))
    assert Estimator(model).estimate(scan, state_only=True).status == "diverged"
    estimate = Estimator(model).estimate(scan)
    assert (estimate.status, named(estimate)) == ("converged", {("bad_measurement", "p:load.a:abc")})


def test_diagnosis_of_a_scan_that_stays_diverged_invents_nothing():
    model = feeder([line("s", "a", 30)], [replace(load("a", 900_000), v_min_pu=0.001, v_low_pu=0.0)])
    estimate = Estimator(model, load_sigma=1e-4, common_sigma=0).estimate(Scan([], []))
    assert (estimate.status, estimate.findings) == ("diverged", ())


@pytest.mark.parametrize("state_only", [False, True])
def test_the_robust_mode_bounds_the_pull_of_errors_too_small_to_reject(state_only):
    scan = draw(ieee13(), PLAN, noise=False).scan
    clean = Estimator(ieee13()).estimate(scan).voltages.v_pu
    biased = changed(scan, {"v:bus.671:a": lambda v: v * (1.08 if state_only else 1.012)})
    plain, robust = (Estimator(ieee13(), robust=on).estimate(biased, state_only=state_only) for on in (False, True))
    assert plain.findings == robust.findings == ()
    assert np.abs(robust.voltages.v_pu - clean).max() < 0.7 * np.abs(plain.voltages.v_pu - clean).max()


@pytest.mark.parametrize(("model", "rate"), [(ieee13(generators=True), 0.01), (synthetic_feeder(250, seed=1), 0.05)])
def test_the_false_alarm_rate_over_two_thousand_clean_scans_agrees_with_the_setting(model, rate):
    low, high = binom.interval(0.995, 2000, rate)
    assert low <= false_alarms(model, meter_plan(model, smart_share=0.3), rate, 2000) <= high
