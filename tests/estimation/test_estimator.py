import math
from dataclasses import replace
from functools import partial

import numpy as np
import pytest

from feedertwin import Estimator, Generator, InputError, Meter, Scan, SolveError, Source, power_flow
from feedertwin.estimation import tracker
from feedertwin.network.network import Network
from feedertwin.simulation.generator import synthetic_feeder
from feedertwin.simulation.metering import meter_plan
from feedertwin.simulation.published import ieee13, ieee37
from feedertwin.simulation.telemetry import Simulator
from scans import KV, changed, draw, feeder, line, load, meters, named, shuffled, switch, with_rows

HEAD = "v bus.s", "pq line.s_a"


def sectioned(**state):
    lines = [line("s", "a"), switch("sw", "a", "b", **state), line("b", "c")]
    return feeder(lines, [load("a", 900), load("b", 300), load("c", 600)])


@pytest.mark.parametrize("model", [ieee13(), ieee37(), synthetic_feeder(300, seed=1)], ids=lambda model: model.name)
def test_noise_free_meters_return_the_power_flow(model):
    nominal = Simulator(model, meter_plan(model), seed=0, load_sigma=0, common_sigma=0, source_sigma=0)
    estimate, flow = Estimator(model).estimate(nominal.draw(noise=False).scan), power_flow(model)
    assert estimate.voltages.v_pu == pytest.approx(flow.voltages.v_pu, abs=1e-6)
    assert estimate.branches.p_kw == pytest.approx(flow.branches.p_kw, abs=0.01)
    assert estimate.objective < 1e-4


def test_exact_meters_on_every_load_overrule_the_priors():
    model = ieee13()
    scan, truth = draw(
        model, meters("v bus.650", "pq load.671 ab,bc,ca", *(f"pq {d.id} abc" for d in model.loads)), noise=False
    )
    estimate = Estimator(model).estimate(Scan(scan.meters, scan.values, scan.sigmas * 1e-3))
    assert estimate.voltages.v_pu == pytest.approx(truth.voltages().v_pu, abs=2e-6)


def test_a_scan_without_meters_gives_the_prior():
    estimate = Estimator(ieee13()).estimate(Scan([], []))
    assert (estimate.status, estimate.dof, estimate.findings, len(estimate.residuals)) == ("converged", 0, (), 0)
    assert estimate.voltages.v_pu == pytest.approx(power_flow(ieee13()).voltages.v_pu, abs=1e-6)
    assert estimate.devices.row("load.675a")["sigma_p_kw"] == pytest.approx(485 * math.hypot(0.15, 0.15), rel=0.05)


def test_a_bus_without_devices_injects_exactly_nothing():
    model = ieee13()
    branches = Estimator(model).estimate(draw(model, meter_plan(model)).scan).branches
    ends = ("line.650632", 2), ("line.632670", 1), ("line.632633", 1)
    assert sum(branches.row(*end, "a")["p_kw"] for end in ends) == pytest.approx(0, abs=1e-6)


@pytest.mark.parametrize("base_va", [1e4, 1e8])
@pytest.mark.parametrize("model", [ieee13(generators=True), ieee37(generators=True)], ids=lambda model: model.name)
def test_results_do_not_depend_on_the_power_base(model, base_va, monkeypatch):
    scan = draw(model, meter_plan(model), generation={"generator.dg1": 900}).scan
    usual = Estimator(model, tolerance_pu=1e-8).estimate(scan)
    monkeypatch.setattr(tracker, "Network", partial(Network, base_va=base_va))
    other = Estimator(model, tolerance_pu=1e-8).estimate(scan)
    assert other._state.network.base_va == base_va
    assert named(other) == named(usual) == {("generation_mismatch", "generator.dg1")}
    assert other.voltages.v_pu == pytest.approx(usual.voltages.v_pu, abs=1e-7)
    assert other.voltages.sigma_pu == pytest.approx(usual.voltages.sigma_pu, rel=1e-4)
    assert other.devices.sigma_p_kw == pytest.approx(usual.devices.sigma_p_kw, rel=1e-4)


@pytest.mark.parametrize("seed", range(3))
def test_results_do_not_depend_on_the_order_or_the_names_of_buses(seed):
    rng, model = np.random.default_rng(seed), synthetic_feeder(200, seed=seed)
    renamed, alias = shuffled(model, rng)
    scan = draw(model, meter_plan(model), seed).scan
    moved = [replace(m, element=f"bus.{alias[m.element[4:]]}") if m.element[:4] == "bus." else m for m in scan.meters]

    usual = Estimator(model, tolerance_pu=1e-8).estimate(scan).voltages
    other = Estimator(renamed, tolerance_pu=1e-8).estimate(Scan(moved[::-1], scan.values[::-1], scan.sigmas[::-1]))
    rows = [other.voltages.row(alias[bus], phase) for bus, phase in zip(usual.bus, usual.phase, strict=True)]
    assert [row["v_pu"] for row in rows] == pytest.approx(usual.v_pu, abs=1e-7)
    assert [row["sigma_pu"] for row in rows] == pytest.approx(usual.sigma_pu, rel=1e-4)


@pytest.mark.parametrize("state", [{"open1": (1, 2, 3)}, {"open2": (1, 2, 3)}])
def test_it_does_not_matter_which_end_of_a_switch_is_open(state):
    scan = draw(sectioned(closed=False), meters(*HEAD)).scan
    wholly, one_end = (Estimator(sectioned(**how)).estimate(scan) for how in ({"closed": False}, state))
    assert one_end.voltages.v_pu == pytest.approx(wholly.voltages.v_pu, abs=1e-9)
    assert one_end.voltages.row("c", "a") | {"bus": 0} == wholly.voltages.row("c", "a") | {"bus": 0}
    assert not one_end.voltages.row("c", "a")["energised"]


@pytest.mark.parametrize("second_bus", ["a", "b"])
def test_two_metered_loads_on_one_bus_or_across_a_closed_switch_stay_distinct(second_bus):
    loads = [load("a", 100, name="one"), load(second_bus, 100, name="two")]
    model = feeder([line("s", "a"), switch("sw", "a", "b")], loads)
    estimate = Estimator(model).estimate(Scan(meters("p load.one abc", "p load.two abc"), [80, 125], [0.1, 0.2]))
    assert estimate.devices.p_kw == pytest.approx([80, 125], abs=0.02)
    assert estimate.devices.sigma_p_kw == pytest.approx([0.1, 0.2], rel=0.01)


def test_a_section_that_is_opened_and_reclosed_is_tracked_again():
    model, plan = sectioned(), meters(*HEAD, "v bus.c", "i line.b_c", "status line.sw")
    simulator, estimator = Simulator(model, plan, seed=3), Estimator(model)
    for closed in (1, 0, 0, 1, 1):
        scan, truth = simulator.draw(settings={"line.sw": closed})
        estimate = estimator.estimate(scan)
        assert (estimate.status, estimate.findings) == ("converged", ())
        assert estimate.voltages.v_pu == pytest.approx(truth.voltages().v_pu, abs=0.006)
        assert estimate.voltages.row("c", "b")["energised"] == closed
        assert (estimate.devices.row("load.c")["p_kw"] > 0) == closed


def test_a_status_holds_until_it_is_changed():
    estimator = Estimator(sectioned())
    estimator.estimate(Scan(meters("status line.sw"), [0]))
    assert estimator.estimate(Scan([], [])).voltages.row("c", "a")["v_pu"] == 0
    assert estimator.settings == {"line.sw": 0}
    estimator.settings = {}
    assert estimator.estimate(Scan([], [])).voltages.row("c", "a")["v_pu"] > 0.9


def test_five_thousand_warm_scans_end_where_a_cold_start_does():
    model = ieee13()
    simulator, warm = Simulator(model, meter_plan(model), seed=1, memory=0.9), Estimator(model)
    for _ in range(5000):
        assert warm.estimate(simulator.draw().scan, state_only=True).status == "converged"
    scan = simulator.draw().scan
    last, cold = warm.estimate(scan), Estimator(model).estimate(scan)
    assert last.voltages.v_pu == pytest.approx(cold.voltages.v_pu, abs=1e-6)
    assert last.voltages.sigma_pu == pytest.approx(cold.voltages.sigma_pu, rel=2e-3)


def test_meters_may_come_and_go_and_old_results_stay_valid():
    model, rng = ieee13(), np.random.default_rng(0)
    simulator, estimator, kept = Simulator(model, meter_plan(model, smart_share=0.5), seed=2), Estimator(model), []
    for _ in range(12):
        scan = simulator.draw().scan
        keep = np.flatnonzero(rng.random(len(scan.meters)) < 0.7)
        scan = Scan([scan.meters[k] for k in keep], scan.values[keep], scan.sigmas[keep])
        kept.append((scan, estimator.estimate(scan)))
    for scan, estimate in kept:
        fresh = Estimator(model).estimate(scan)
        assert estimate.dof == fresh.dof
        assert estimate.voltages.v_pu == pytest.approx(fresh.voltages.v_pu, abs=2e-6)
        assert estimate.branches.sigma_p_kw == pytest.approx(fresh.branches.sigma_p_kw, rel=0.01, abs=0.02)


def test_synchrophasors_may_share_any_offset():
    model = ieee13()
    scan = draw(model, meters("v bus.650", "v_angle bus.650", "v_angle bus.675", "i_angle line.632670")).scan
    estimator = Estimator(model)
    angles = np.array([meter.kind.endswith("angle") for meter in scan.meters])
    usual = estimator.estimate(scan)
    for offset in (179.0, -95.0, 400.0):
        turned = estimator.estimate(Scan(scan.meters, scan.values + offset * angles, scan.sigmas))
        assert (turned.findings, turned.dof) == ((), len(scan.meters) - 1)
        assert turned.voltages.angle_deg == pytest.approx(usual.voltages.angle_deg, abs=1e-3)


def test_the_common_factor_lets_one_head_meter_outvote_many_priors():
    model = synthetic_feeder(1500, seed=5)
    plan = meter_plan(model, flows=0, currents=0, voltages=0, smart_share=0)
    scan = Simulator(model, plan, seed=0, common_sigma=0).draw(scale=1.3).scan
    assert Estimator(model).estimate(scan, state_only=True).objective < 30
    assert Estimator(model, common_sigma=0).estimate(scan, state_only=True).objective > 100


def test_each_source_has_its_own_common_factor():
    sources = [Source(name, bus=name, kv=KV, x_ohm=0.3) for name in "st"]
    loads = [load(bus, 100, name=f"{bus}{k}") for bus in "ab" for k in range(20)]
    model = feeder([line("s", "a"), line("t", "b"), switch("tie", "a", "b", closed=False)], loads, sources=sources)
    estimate = Estimator(model).estimate(Scan(meters("p line.s_a abc"), [2500]))
    assert estimate.devices.row("load.a0")["p_kw"] == pytest.approx(125, abs=2)
    assert estimate.devices.row("load.b0")["p_kw"] == pytest.approx(100, abs=0.01)


@pytest.mark.parametrize(("q_max_kvar", "at_limit"), [(3000, False), (100, True)])
def test_a_voltage_controlled_generator_holds_its_voltage_or_its_limit(q_max_kvar, at_limit):
    unit = Generator("g", bus="b", p_kw=200, rating_kva=3000, v_set_pu=0.995, q_min_kvar=-50, q_max_kvar=q_max_kvar)
    model = feeder([line("s", "a", 3), line("a", "b", 3)], [load("a", 1500), load("b", 800)], generators=[unit])
    scan, truth = draw(model, meters(*HEAD), seed=1)
    estimate = Estimator(model).estimate(scan)
    assert estimate.findings == ()
    assert estimate.voltages.v_pu == pytest.approx(truth.voltages().v_pu, abs=0.005)
    assert (estimate.devices.row("generator.g")["q_kvar"] == pytest.approx(q_max_kvar)) == at_limit


def test_a_scan_that_cannot_be_solved_has_a_reason_and_no_state_and_the_next_is_solved():
    model = feeder([line("s", "a", 30)], [replace(load("a", 90_000), v_min_pu=0.001, v_low_pu=0.0)])
    estimator = Estimator(model, load_sigma=0.001, common_sigma=0)
    estimate = estimator.estimate(Scan(meters("p line.s_a abc"), [90_000], [10]), state_only=True)
    assert (estimate.status, estimate.objective) == ("diverged", None)
    assert "estimate" in estimate.reason
    for table in ("voltages", "branches", "devices", "residuals", "violations", "losses_kw"):
        with pytest.raises(SolveError, match="no state"):
            getattr(estimate, table)
    assert estimator.estimate(Scan(meters("status line.s_a"), [0])).status == "converged"


def test_without_pseudo_measurements_the_priors_play_no_part():
    plan = meters(*HEAD, *(f"pq load.{bus}" for bus in "abc"), "v bus.c")
    scan = draw(sectioned(), plan).scan
    halved = replace(sectioned(), loads=[replace(d, p_kw=d.p_kw / 2) for d in sectioned().loads])
    one, other = (Estimator(model, pseudo=False).estimate(scan) for model in (sectioned(), halved))
    assert (one.status, one.dof) == ("converged", 9)
    assert one.devices.p_kw == pytest.approx(other.devices.p_kw, abs=0.01)


def test_without_pseudo_measurements_only_what_is_observable_is_reported():
    model = feeder([line("s", "a"), line("a", "b"), line("b", "c")], [load(bus, 500) for bus in "abc"])
    scan, truth = draw(model, meters(*HEAD, "pq load.a"))
    estimate = Estimator(model, pseudo=False).estimate(scan)
    assert estimate.status == "unobservable"
    assert "c" in estimate.reason.split(":")[-1]
    assert (set(estimate.voltages.bus), list(estimate.devices.element)) == ({"s", "a", "b"}, ["load.a"])
    assert estimate.voltages.v_pu == pytest.approx(truth.voltages().v_pu[:9], abs=0.01)
    assert "line.b_c" not in estimate.branches.element


@pytest.mark.parametrize(
    ("meter", "value", "sigma", "message"),
    [
        (("p", "line.65063", "a"), 1, 1, "line.65063 is not in the model; did you mean line.650632"),
        (("v", "bus.611", "a"), 1, 1, "bus.611 has no phase 'a'; it has c"),
        (("v", "bus.650", "x"), 1, 1, "'x' is not a phase"),
        (("v", "bus.650", "abc"), 1, 1, "'abc' is not a phase for v"),
        (("i", "line.650632", "ab"), 1, 1, "'ab' is not a phase for i"),
        (("p", "line.650632", "ab"), 1, 1, "by phase, or abc"),
        (("p", "line.650632", "a", 3), 1, 1, "no terminal 3"),
        (("p", "load.611", "a"), 1, 1, "load.611 has no phase 'a'; it is on c"),
        (("v", "line.650632", "a"), 1, 1, "a voltage is measured on a bus"),
        (("i", "bus.650", "a"), 1, 1, "a current is measured on a branch"),
        (("volts", "bus.650", "a"), 1, 1, "'volts' is not a kind of meter"),
        (("v", "bus.650", "a"), 1, -1, "sigma must be finite and not negative"),
        (("v", "bus.650", "a"), math.nan, 1, "value must be a finite number"),
        (("p", "load.611", "c"), 1, 0, "a sigma of 0 declares"),
        (("tap", "line.650632"), 1, None, "a tap belongs to a transformer"),
        (("tap", "transformer.reg1"), 40, None, "has taps from -16 to 16, not 40"),
        (("status", "line.671692"), 2, None, r"must be 1 \(closed\) or 0 \(open\)"),
    ],
)
def test_a_bad_reading_is_refused_with_its_cause_and_changes_nothing(meter, value, sigma, message):
    estimator, opening = Estimator(ieee13()), Scan(meters("status line.684611"), [0])
    with pytest.raises(InputError, match=message):
        estimator.estimate(with_rows(opening, (Meter("m", *meter), value, sigma)))
    assert estimator.settings == {}


def test_a_duplicate_id_is_refused():
    with pytest.raises(InputError, match="the id M comes twice"):
        Estimator(ieee13()).check([Meter("m", "v", "bus.650", "a"), Meter("M", "v", "bus.650", "b")])


@pytest.mark.parametrize("option", [{"load_sigma": 0}, {"common_sigma": -1}, {"false_alarm_rate": 0}, {"limits": "x"}])
def test_a_bad_option_is_named(option):
    with pytest.raises(InputError, match=next(iter(option))):
        Estimator(ieee13(), **option)


def test_state_only_has_no_sigmas_but_still_reports_what_it_screened_out():
    model = sectioned()
    scan = changed(draw(model, meters(*HEAD, "v bus.c")).scan, {"v:bus.c:a": lambda _: 0.0})
    estimate = Estimator(model).estimate(scan, state_only=True)
    assert estimate.voltages.sigma_pu is None
    assert named(estimate) == {("bad_measurement", "v:bus.c:a")}
    assert estimate.voltages.row("c", "a")["v_pu"] > 0.95
