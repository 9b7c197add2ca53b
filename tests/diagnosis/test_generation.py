import numpy as np
import pytest

from benchmarks import study_generation
from feedertwin import Estimator, Generator, Meter
from feedertwin.simulation.telemetry import Simulator
from scans import changed, draw, feeder, line, load, meters, named, with_rows

PLAN = meters("v bus.s", "pq line.s_a", "pq line.a_b", "pq load.b")
MISMATCH = {("generation_mismatch", "generator.g")}


def plant(p_kw=0.0, **more):
    unit = Generator("g", bus="b", p_kw=p_kw, **{"rating_kva": 600, **more})
    return feeder([line("s", "a"), line("a", "b")], [load("a", 1200), load("b", 300)], generators=[unit])


def claim(kind, phase, value, sigma=0.0):
    return Meter(f"claim_{kind}{phase}", kind, "generator.g", phase), value, sigma


@pytest.mark.parametrize("name", study_generation.STUDIES)
def test_the_dissertations_studies_over_two_hundred_draws(name):
    study = study_generation.STUDIES[name]
    outcome = study_generation.run(study)
    assert outcome.right >= 0.96
    if study.found:
        assert outcome.error_kva < study_generation.published_error_kva(study)
        assert outcome.cos_theta > study.cos_theta


def test_the_multiplier_follows_the_declarations_distance_from_the_truth():
    shares = np.array([0.0, 0.4, 0.8, 1.0, 1.2])
    outcomes = [study_generation.sweep(share, draws=5) for share in shares]
    assert [outcome.named[4] for outcome in outcomes] == [1] * 5
    assert [outcome.output_kw[4] for outcome in outcomes] == pytest.approx([500] * 5, abs=3)
    squares = np.array([outcome.multiplier[4] for outcome in outcomes]) ** 2
    parabola = np.polynomial.Polynomial.fit(shares, squares, 2)
    assert parabola(shares) == pytest.approx(squares, abs=0.03 * squares.max())
    assert parabola.deriv().roots()[0] == pytest.approx(500 / 600, abs=0.08)


@pytest.mark.parametrize(
    ("connection", "output"),
    [
        ({}, [150 + 50j] * 3),
        ({}, [180 + 10j, 40 + 60j, 110 - 30j]),
        ({}, [30 + 150j] * 3),
        ({}, [-120 - 40j] * 3),
        ({"nodes": (2,)}, [90 + 20j]),
        ({"nodes": (1, 3)}, [120 + 60j, 80 + 10j]),
        ({"nodes": (2, 3), "connection": "delta"}, [200 + 70j]),
    ],
    ids=["balanced", "unbalanced", "low power factor", "importing", "one phase", "two phases", "between phases"],
)
def test_an_undeclared_unit_on_a_bus_with_load_is_found_leg_by_leg(connection, output):
    model = plant(**connection)
    estimate = Estimator(model).estimate(draw(model, PLAN, generation={"generator.g": output}).scan)
    assert named(estimate) == MISMATCH
    assert estimate.findings[0].message.startswith("generator.g is declared off but produces ")
    table = estimate.generation
    legs = slice(len(output) > 1, None)
    assert set(table.verdict) == {"mismatched"}
    assert (np.abs(table.p_kw[legs] - np.real(output)) < 4 * table.sigma_p_kw[legs]).all()
    assert (np.abs(table.q_kvar[legs] - np.imag(output)) < 4 * table.sigma_q_kvar[legs]).all()
    assert table.sigma_p_kw.max() < 8


def test_a_true_declaration_is_confirmed_and_held_exactly():
    model = plant()
    scan = draw(model, PLAN, generation={"generator.g": [100 + 10j, 60 + 10j, 60 + 10j]}).scan
    estimate = Estimator(model).estimate(
        with_rows(scan, claim("p", "abc", 220), claim("p", "a", 100), claim("q", "abc", 30))
    )
    assert estimate.findings == ()
    assert estimate.generation.row("generator.g", "abc")["verdict"] == "confirmed"
    assert estimate.generation.p_kw == pytest.approx([220, 100, 60, 60], abs=1e-3)


def test_a_unit_without_rows_is_declared_at_the_models_output():
    model = plant(450, q_kvar=90)
    (finding,) = Estimator(model).estimate(draw(model, PLAN, generation={"generator.g": 0}).scan).findings
    assert (finding.kind, finding.reported) == ("generation_mismatch", pytest.approx(450))
    assert finding.estimated == pytest.approx(0, abs=4 * finding.sigma)


def test_declaring_only_p_keeps_the_models_power_factor():
    model = plant(400, q_kvar=200)
    scan = with_rows(draw(model, PLAN, generation={"generator.g": 100 + 50j}).scan, claim("p", "abc", 100))
    estimate = Estimator(model).estimate(scan)
    assert (estimate.findings, estimate.devices.row("generator.g")["q_kvar"]) == ((), pytest.approx(50, abs=1e-3))


def test_a_metered_unit_follows_its_meter_whatever_the_model_says():
    model = plant()
    scan = draw(model, PLAN + meters("pq generator.g abc"), generation={"generator.g": 500 + 100j}).scan
    estimate = Estimator(model).estimate(scan)
    assert (estimate.findings, estimate.generation.verdict[0]) == ((), "metered")
    assert estimate.generation.p_kw[0] == pytest.approx(500, abs=10)


def test_a_unit_hidden_among_unmetered_loads_is_not_verifiable():
    model = plant(rating_kva=60)
    row = (
        Estimator(model)
        .estimate(draw(model, meters("v bus.s", "pq line.s_a")).scan)
        .generation.row("generator.g", "abc")
    )
    assert row["verdict"] == "not_verifiable"
    assert row["smallest_error_kw"] > 500


def test_the_smallest_visible_error_is_seen_nine_times_in_ten():
    model = plant()
    simulator, estimator = Simulator(model, PLAN, seed=0, load_sigma=0, common_sigma=0), Estimator(model)
    size = estimator.estimate(simulator.draw().scan).generation.smallest_error_kw[0]
    scans = (simulator.draw(generation={"generator.g": size}).scan for _ in range(150))
    assert np.mean([bool(estimator.estimate(scan).findings) for scan in scans]) == pytest.approx(0.9, abs=0.08)


def test_two_units_that_the_meters_cannot_separate_give_one_finding():
    units = [Generator(name, bus="b", p_kw=0, rating_kva=600) for name in "gh"]
    model = feeder([line("s", "a"), line("a", "b")], [load("a", 1200), load("b", 300)], generators=units)
    estimate = Estimator(model).estimate(draw(model, PLAN, generation={"generator.h": 400}).scan)
    (finding,) = estimate.findings
    assert {finding.subject, *finding.alternatives} == {"generator.g", "generator.h"}
    assert set(estimate.generation.verdict) == {"mismatched", "not_verifiable"}


@pytest.mark.parametrize("meter", ["v:bus.671:a", "p:line.632670:b", "i:line.632670:c", "q:line.670671:a"])
def test_a_wrong_declaration_and_a_bad_meter_in_one_scan(meter):
    model, plan = study_generation.setting(13)
    scan = changed(draw(model, plan, generation={"generator.dg2": 600 + 200j}).scan, {meter: lambda v: 1.25 * v})
    assert named(Estimator(model).estimate(scan)) == {
        ("generation_mismatch", "generator.dg2"),
        ("bad_measurement", meter),
    }
