"""The simulated events, put to the real estimator without a platform."""

from dataclasses import replace

import pytest

from feedertwin.errors import InputError
from feedertwin.formats.models import read_model
from feedertwin.monitoring.estimator import Estimator
from feedertwin.simulation.published import ieee13, ieee37
from feedertwin_services.demo import town
from feedertwin_services.demo.utility import STEP, SimulatedFeeder, invented_utility, own_feeder


def named(estimator, feeder, number):
    estimate = estimator.estimate(feeder.scan(number))
    assert estimate.status == "converged"
    return {(finding.kind, finding.subject): finding for finding in estimate.findings}


def assert_each_event_is_found_only_once_it_happens(feeder):
    estimator, found = Estimator(feeder.model, demand=feeder.demand), []
    for cue in feeder.cues:
        wanted = {(cue.event.kind, subject) for subject in cue.event.subjects}
        assert not wanted & named(estimator, feeder, cue.start - 1).keys()
        for number in (cue.start, cue.start + 1):
            findings = named(estimator, feeder, number)
            assert wanted <= findings.keys(), cue.event.story
        found.append(findings[min(wanted)])
    return found


@pytest.mark.parametrize("seed", [0, 1, 2])
def test_the_estimator_names_all_four_events_within_the_first_minute(seed):
    feeders = list(invented_utility(seed, 4))
    plant, meter, tap, switch = (assert_each_event_is_found_only_once_it_happens(feeder)[0] for feeder in feeders)
    events = [feeder.cues[0].event for feeder in feeders]
    assert plant.reported == 0
    assert plant.estimated == pytest.approx(events[0].generation[plant.subject], abs=4 * plant.sigma)
    assert meter.estimated == pytest.approx(-meter.reported, rel=0.1)
    assert tap.estimated == pytest.approx(events[2].settings[tap.subject], abs=1)
    assert len(events[3].subjects) == 2
    assert switch.estimated == events[3].settings[switch.subject]
    assert max(feeder.cues[0].start for feeder in feeders) < 45


def test_the_utility_has_twenty_feeders_that_solve_and_differ():
    feeders = list(invented_utility(0))
    assert len({feeder.id for feeder in feeders}) == len({len(feeder.model.lines) for feeder in feeders}) == 20
    for feeder in feeders:
        assert not len(feeder.demand.unplaced)
        assert Estimator(feeder.model, demand=feeder.demand).estimate(feeder.scan(0)).status == "converged"


def test_load_follows_the_curves_and_pv_the_sun_as_the_clock_moves():
    name, model = town.district(5, 0)
    feeder = SimulatedFeeder(name, model, [], 0, (town.customers(model), town.curves()))
    estimator, totals = Estimator(feeder.model, demand=feeder.demand), {}
    for hours in (2, 17):
        scan = feeder.scan(60 * hours)
        devices = estimator.estimate(scan).devices
        kinds = [element.partition(".")[0] for element in devices.element]
        totals[scan.time.hour] = {k: devices.p_kw[[kind == k for kind in kinds]].sum() for k in ("load", "pvsystem")}
    assert feeder.scan(1).time - feeder.scan(0).time == STEP
    assert totals[12]["load"] > 1.2 * totals[3]["load"]
    assert totals[12]["pvsystem"] > 20 > 1 > abs(totals[3]["pvsystem"])


def test_one_seed_gives_one_set_of_readings():
    one, same, other = (next(invented_utility(seed, 1)).scan(0).values.tolist() for seed in (3, 3, 4))
    assert one == same != other


@pytest.mark.parametrize("build", [ieee13, ieee37])
def test_events_take_turns_on_a_single_feeder_and_each_is_found(build):
    feeder, notes = own_feeder(build(), 0)
    assert len(assert_each_event_is_found_only_once_it_happens(feeder)) >= 3
    assert "declared off" in notes[0]
    assert {sum(cue.holds(number) for cue in feeder.cues) for number in range(200)} == {0, 1}
    assert all(cue.holds(cue.start + cue.period) for cue in feeder.cues)


@pytest.mark.parametrize("path", ["123Bus/IEEE123Master.dss", "LVTestCase/Master.dss"])
def test_events_are_found_on_public_feeders(shared, path):
    feeder, _ = own_feeder(read_model(shared / "feeders" / "ieee" / path), 0)
    assert len(assert_each_event_is_found_only_once_it_happens(feeder)) >= 3


def test_an_event_that_a_model_cannot_have_is_left_out_with_a_note():
    feeder, notes = own_feeder(ieee37(), 0)
    assert "wrong_status" not in [cue.event.kind for cue in feeder.cues]
    assert "has no switch" in notes[-1]


def test_a_model_without_load_is_refused():
    with pytest.raises(InputError, match="no load"):
        own_feeder(replace(ieee13(), loads=()), 0)
