import pytest

from feedertwin import Estimator, Scan, Source, synthetic_feeder
from feedertwin.simulation.metering import meter_plan
from feedertwin.simulation.published import ieee13
from feedertwin.simulation.telemetry import Simulator
from scans import KV, draw, feeder, line, load, meters, named, switch

PLAN_13 = meters(
    *("v bus.650", "v bus.632", "v bus.671", "v bus.675", "pq line.650632", "pq line.692675"),
    *(f"pq load.675{phase} abc" for phase in "abc"),
)
PLAN = meters("v bus.s", "v bus.t", "v bus.c", "pq line.s_a", "pq line.t_d")
LOADS_METERED = meters(*(f"pq load.{bus} abc" for bus in "abcd"))


def two_feeders():
    lines = [line("s", "a", 2), switch("sw", "a", "b"), line("b", "c", 2), line("t", "d", 2)]
    return feeder(
        [*lines, switch("tie", "c", "d", closed=False)],
        [load("a", 500), load("b", 900), load("c", 900), load("d", 400)],
        sources=[Source(name, bus=name, kv=KV, x_ohm=0.3) for name in "st"],
    )


def assert_found(model, plan, true, told=None, within=0):
    """The finding gives the true setting, the estimate uses it, and what was told stays as it was."""
    scan, truth = draw(model, plan, seed=1, settings=true)
    estimator = Estimator(model)
    estimator.settings = told or {}
    estimate = estimator.estimate(scan)
    assert {finding.subject: finding.estimated for finding in estimate.findings} == pytest.approx(true, abs=within)
    assert estimate.voltages.v_pu == pytest.approx(truth.voltages().v_pu, abs=0.008)
    assert estimator.settings == (told or {})
    return estimate


@pytest.mark.parametrize("tap", [-3, 2, 16])
def test_a_wrong_tap_is_named_with_its_true_position(tap):
    estimate = assert_found(ieee13(), PLAN_13, {"transformer.reg1": tap})
    assert named(estimate) == {("wrong_tap", "transformer.reg1")}


def test_a_tap_that_is_told_wrongly_is_named():
    """A step is under two sigmas of one voltage meter, so the position may be one off."""
    assert_found(ieee13(), PLAN_13, {"transformer.reg2": 6}, told={"transformer.reg2": -4}, within=1)


def test_a_capacitor_that_has_dropped_out_is_named():
    estimate = assert_found(ieee13(), PLAN_13, {"capacitor.cap1": 0})
    assert estimate.findings[0].message == "capacitor.cap1 is given as closed but is open"


def test_a_capacitor_that_is_wrongly_given_as_open_is_named():
    assert_found(ieee13(), PLAN_13, {"capacitor.cap1": 1}, told={"capacitor.cap1": 0})


@pytest.mark.parametrize("plan", [PLAN, PLAN[:6] + PLAN[9:] + meters("pq load.a abc")], ids=["volts behind it", "none"])
def test_a_switch_that_is_wrongly_closed_in_the_model_is_named(plan):
    estimate = assert_found(two_feeders(), plan, {"line.sw": 0})
    assert named(estimate) == {("wrong_status", "line.sw")}
    assert not estimate.voltages.row("c", "a")["energised"]


def test_a_switch_that_is_wrongly_open_in_the_model_is_named():
    assert_found(two_feeders(), PLAN, {"line.sw": 1}, told={"line.sw": 0})


def test_a_tie_that_has_closed_a_loop_is_named():
    assert_found(two_feeders(), PLAN + LOADS_METERED, {"line.tie": 1})


def test_a_loop_that_has_opened_is_named():
    model = feeder([line("s", "a", 2), line("s", "b", 2), switch("tie", "a", "b")], [load("a", 2000), load("b", 300)])
    assert_found(model, meters("v bus.s", "pq line.s_a", "pq line.s_b"), {"line.tie": 0})


def test_load_that_moves_to_another_feeder_names_both_switches():
    assert_found(two_feeders(), PLAN + LOADS_METERED, {"line.sw": 0, "line.tie": 1})


def test_a_finding_clears_when_the_fault_does():
    model = two_feeders()
    simulator, estimator = Simulator(model, PLAN, seed=2), Estimator(model)
    counts = [len(estimator.estimate(simulator.draw(settings={"line.sw": on}).scan).findings) for on in (1, 0, 0, 1)]
    assert counts == [0, 1, 1, 0]


@pytest.mark.parametrize("state_only", [False, True])
def test_a_blackout_that_no_switch_explains_is_not_shown_as_a_healthy_feeder(state_only):
    estimate = Estimator(ieee13()).estimate(Scan(PLAN_13, [0.0] * len(PLAN_13)), state_only=state_only)
    assert (estimate.status, estimate.findings) == ("diverged", ())
    assert "the supply is off" in estimate.reason


@pytest.mark.parametrize("seed", range(3))
def test_an_outage_behind_any_switch_of_a_generated_feeder_is_named(seed):
    model = synthetic_feeder(500, seed=seed)
    simulator, estimator = Simulator(model, meter_plan(model, smart_share=0.3), seed=seed), Estimator(model)
    for switch_id in (each.id for each in model.lines if each.is_switch and each.closed):
        findings = estimator.estimate(simulator.draw(settings={switch_id: 0}).scan).findings
        assert [switch_id in (f.subject, *f.alternatives) for f in findings if f.kind == "wrong_status"] == [True]
