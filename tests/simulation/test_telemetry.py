from dataclasses import replace
from datetime import datetime

import numpy as np
import pytest

from feedertwin.errors import InputError
from feedertwin.estimation.telemetry import Meter
from feedertwin.network.elements import Load
from feedertwin.simulation.generator import synthetic_feeder
from feedertwin.simulation.metering import meter_plan
from feedertwin.simulation.published import ieee13, ieee37
from feedertwin.simulation.telemetry import Simulator


def readings(scan):
    return {meter.id: value for meter, value in zip(scan.meters, scan.values, strict=True)}


def test_exact_readings_are_those_of_the_true_state():
    feeder, noon = ieee13(), datetime(2026, 1, 5, 12)
    scan, state = Simulator(feeder, meter_plan(feeder, smart_share=1), seed=0).draw(noon, noise=False)
    read = readings(scan)
    assert scan.time == noon
    assert read["v.rg60.b"] == pytest.approx(state.voltages().row("rg60", "b")["v_v"])
    assert read["q.650632.c"] == pytest.approx(state.branches().row("line.650632", 1, "c")["q_kvar"])
    assert read["p.load.671"] == pytest.approx(state.devices().row("load.671")["p_kw"])


def test_noise_has_the_sigma_that_the_scan_lists():
    feeder = ieee13()
    simulator = Simulator(feeder, meter_plan(feeder), seed=0, load_sigma=0, common_sigma=0, source_sigma=0)
    exact = simulator.draw(noise=False).scan
    errors = np.array([(simulator.draw().scan.values - exact.values) / exact.sigmas for _ in range(600)])
    assert np.abs(errors.mean(axis=0)).max() < 0.15
    np.testing.assert_allclose(errors.std(axis=0), 1, atol=0.12)


def test_loads_have_a_common_error_and_one_of_their_own():
    feeder = synthetic_feeder(100, seed=0, plain=True)
    simulator = Simulator(feeder, [], seed=0, load_sigma=0.1, common_sigma=0.2)
    n, nominal = len(feeder.loads), np.array([load.p_kw for load in feeder.loads])
    factors = np.array([simulator.draw().state.devices().p_kw[:n] / nominal for _ in range(800)])
    np.testing.assert_allclose(np.cov(factors.T), 0.2**2 + 0.1**2 * np.eye(n), atol=0.007)


def test_memory_correlates_one_draw_with_the_next():
    simulator = Simulator(ieee13(), [Meter("m", "p", "load.671")], seed=0, memory=0.9)
    kw = [simulator.draw(noise=False).scan.values[0] for _ in range(1000)]
    assert np.corrcoef(kw[1:], kw[:-1])[0, 1] == pytest.approx(0.9, abs=0.05)


def test_generation_is_set_as_a_total_or_by_leg():
    meters = [Meter(phase, "p", "generator.dg1", phase) for phase in "abc"] + [Meter("q", "q", "generator.dg1")]
    simulator = Simulator(ieee13(generators=True), meters, seed=0)
    total = simulator.draw(generation={"Generator.DG1": 300 + 60j}, noise=False).scan
    by_leg = simulator.draw(generation={"generator.dg1": [10, 20, 30]}, noise=False).scan
    np.testing.assert_allclose([total.values, by_leg.values], [[100, 100, 100, 60], [10, 20, 30, 0]], atol=1e-6)


@pytest.mark.parametrize("generation", [{"generator.dg9": 1}, {"load.671": 1}, {"generator.dg3": [1, 2, 3]}])
def test_generation_that_does_not_fit_the_feeder_is_refused(generation):
    with pytest.raises(InputError, match=next(iter(generation))):
        Simulator(ieee13(generators=True), [], seed=0).draw(generation=generation)


def test_status_and_tap_meters_tell_the_truth():
    meters = [
        Meter("s", "status", "line.671692"),
        Meter("t", "tap", "transformer.reg2"),
        Meter("v", "v", "bus.675", "a"),
    ]
    scan = Simulator(ieee13(), meters, seed=0).draw(settings={"line.671692": 0}, noise=False).scan
    assert readings(scan) == {"s": 0, "t": 6, "v": 0}


def test_a_three_wire_feeder_is_metered_between_phases():
    meters = meter_plan(ieee37())
    assert {meter.phase for meter in meters if meter.kind == "v"} == {"ab", "bc", "ca"}
    assert {meter.phase for meter in meters if meter.kind == "p"} == {"abc"}


def test_the_plan_has_as_many_meters_as_asked_for_under_distinct_ids():
    feeder = synthetic_feeder(600, seed=1)
    meters = meter_plan(feeder, flows=2, currents=3, voltages=4, smart_share=0)
    sites = {kind: len({meter.element for meter in meters if meter.kind == kind}) for kind in "piv"}
    assert sites == {"p": 3, "i": 3, "v": 5}
    assert len({meter.id for meter in meters}) == len(meters)


def test_a_source_with_load_on_its_own_bus_is_metered_itself():
    feeder = ieee13()
    feeder = replace(feeder, loads=(*feeder.loads, Load("works", bus="sourcebus", p_kw=500)))
    assert meter_plan(feeder)[3].element == "vsource.source"
