import numpy as np
import pytest

from feedertwin.errors import InputError
from feedertwin.estimation.telemetry import Meter, Scan
from feedertwin.monitoring.estimator import Estimator
from feedertwin.observability.analysis import observe
from feedertwin.observability.placement import place_meters
from feedertwin.simulation.generator import synthetic_feeder
from feedertwin.simulation.metering import meter_plan
from feedertwin.simulation.published import ieee13, ieee37
from feedertwin.simulation.telemetry import Simulator

MODELS = [ieee13(generators=True), ieee37(), synthetic_feeder(400, seed=2)]


def sparse_plan(feeder):
    return meter_plan(feeder, flows=0, currents=0, voltages=0, smart_share=0)


def sigma_pu(feeder, meters):
    """From the estimator itself, on exact readings of the model's own loads."""
    still = Simulator(feeder, meters, seed=0, load_sigma=0, common_sigma=0, source_sigma=0)
    voltages = Estimator(feeder).estimate(still.draw(noise=False).scan).voltages
    return np.sqrt(np.mean(voltages.sigma_pu[voltages.energised & (voltages.phase != "n")] ** 2))


@pytest.mark.parametrize("feeder", MODELS, ids=repr)
def test_the_predicted_sigma_is_what_the_estimator_then_reports(feeder):
    meters = sparse_plan(feeder)
    placed = place_meters(feeder, meters, 4)
    assert placed.sites.before[0] == pytest.approx(sigma_pu(feeder, meters), rel=1e-3)
    assert placed.sites.after[-1] == pytest.approx(sigma_pu(feeder, meters + placed.meters), rel=1e-3)
    assert (placed.sites.gain_pct > 0).all()


@pytest.mark.parametrize("feeder", MODELS, ids=repr)
def test_the_cost_of_a_loss_is_what_the_estimator_then_reports(feeder):
    meters = meter_plan(feeder)
    costs = place_meters(feeder, meters, 0).loss_costs
    assert len(costs) == len(meters)
    for k in (0, 3, len(costs) - 1):
        left = [meter for meter in meters if meter.id != costs.id[k]]
        assert costs.sigma_pu[k] == pytest.approx(sigma_pu(feeder, left), rel=1e-3)


def test_the_choice_is_the_best_of_the_candidates_by_brute_force():
    feeder = ieee37()
    meters, buses = sparse_plan(feeder), sorted({load.bus for load in feeder.loads})
    candidates = [Meter(f"new{bus}", "v", f"bus.{bus}", "ab") for bus in buses]
    best = min(sigma_pu(feeder, (*meters, candidate)) for candidate in candidates)
    assert place_meters(feeder, meters, 1, candidates=candidates).sites.after[0] == pytest.approx(best, rel=1e-3)


def test_simulation_confirms_the_gain():
    feeder = ieee13()
    meters = sparse_plan(feeder)
    placed, errors = place_meters(feeder, meters, 4), []
    simulator, estimators = Simulator(feeder, meters + placed.meters, seed=1), (Estimator(feeder), Estimator(feeder))
    for _ in range(300):
        scan, truth = simulator.draw()
        old = Scan(meters, scan.values[: len(meters)], scan.sigmas[: len(meters)])
        found = [e.estimate(s, state_only=True).voltages.v_pu for e, s in zip(estimators, (old, scan), strict=True)]
        errors.append(np.mean((found - truth.magnitude) ** 2, axis=1))
    before, after = np.sqrt(np.mean(errors, axis=0))
    assert 1 - after / before == pytest.approx(1 - placed.sites.after[-1] / placed.sites.before[0], rel=0.2)


def test_meters_for_redundancy_remove_criticality():
    feeder = ieee13()
    added = observe(feeder, [], pseudo=False).restoration
    meters = [Meter(f"m{k}", *row) for k, row in enumerate(zip(added.kind, added.element, added.phase, strict=True))]
    placed = place_meters(feeder, meters, 4, goal="redundancy", pseudo=False)
    assert np.isinf(placed.loss_costs.sigma_pu).all()
    assert placed.sites.critical[0] < len(meters) / 2
    assert placed.sites.critical[-1] == 0
    assert "critical" not in observe(feeder, [*meters, *placed.meters], pseudo=False).redundancy.role


def test_without_priors_new_meters_close_the_gaps_first():
    feeder = ieee13()
    meters = sparse_plan(feeder)
    placed = place_meters(feeder, meters, 10, pseudo=False)
    assert placed.sites.missing[0] < len(observe(feeder, meters, pseudo=False).restoration)
    assert (np.isinf(placed.sites.after) == (placed.sites.missing > 0)).all()
    assert observe(feeder, meters + placed.meters, pseudo=False).observable


def test_meters_for_generators_expose_a_false_declaration():
    feeder = ieee13(generators=True)
    meters, unit = sparse_plan(feeder), feeder.generators[0]
    placed = place_meters(feeder, meters, 4, goal="generators")
    assert placed.sites.after[-1] < placed.sites.before[0] / 4

    def caught(meters):
        simulator, estimator = Simulator(feeder, meters, seed=0), Estimator(feeder)
        scans = (simulator.draw(generation={unit.id: unit.p_kw + 300}).scan for _ in range(10))
        return sum([finding.subject for finding in estimator.estimate(scan).findings] == [unit.id] for scan in scans)

    assert caught(meters + placed.meters) >= 8 > 4 >= caught(meters)


def test_a_given_sigma_counts():
    feeder = ieee13()
    meters = sparse_plan(feeder)
    fine = Scan(meters, np.zeros(len(meters)), [0.5 if meter.kind == "v" else None for meter in meters])
    assert place_meters(feeder, fine, 1).sites.before[0] < 0.9 * place_meters(feeder, meters, 1).sites.before[0]


def test_placement_stops_when_the_candidates_run_out():
    feeder = ieee13()
    meters = sparse_plan(feeder)
    candidates = [Meter("again", meters[0].kind, meters[0].element, meters[0].phase), Meter("x", "v", "bus.675", "a")]
    assert place_meters(feeder, meters, 5, candidates=candidates).meters == (candidates[1],)
    assert not len(place_meters(feeder, meters, 5, candidates=[]).sites)


def test_the_first_meters_of_a_feeder_can_be_placed():
    placed = place_meters(ieee13(), [], 2)
    assert placed.sites.kinds[0] == "v"
    assert not len(placed.loss_costs)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"goal": "voltages"}, "did you mean voltage"),
        ({"goal": "generators"}, "no generator"),
        ({"goal": "redundancy"}, "no meter to make redundant"),
        ({"count": -1}, "not negative"),
        ({"load_sigma": 0}, "must be positive"),
        ({"candidates": [Meter("s", "status", "line.671692")]}, "not a reading"),
        ({"candidates": [Meter("x", "v", "bus.611", "a")]}, "has no phase"),
    ],
)
def test_a_bad_request_is_refused(options, message):
    with pytest.raises(InputError, match=message):
        place_meters(ieee13(), [], **options)
