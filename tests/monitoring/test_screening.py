from dataclasses import replace

import numpy as np
import pytest

from feedertwin.errors import InputError
from feedertwin.monitoring.flow import power_flow
from feedertwin.monitoring.scenarios import Scenario, generation_scenarios, switching_scenarios
from feedertwin.monitoring.screening import screen_scenarios
from feedertwin.network.elements import Generator
from feedertwin.simulation.generator import synthetic_feeder
from feedertwin.simulation.published import ieee13, ieee37

FEEDER = synthetic_feeder(400, seed=0)


def test_a_confirmed_scenario_is_the_power_flow_of_the_changed_model():
    feeder, unit = ieee13(), Generator("farm", bus="680", p_kw=900, q_kvar=-100)
    scenario = Scenario(
        "all", settings={"Capacitor.Cap2": 0}, load_scale=1.1, scales={"Load.671": 0.5}, generators=(unit,)
    )
    scales = [1.1 * (0.5 if load.name == "671" else 1) for load in feeder.loads]
    loads = [replace(d, p_kw=d.p_kw * k, q_kvar=d.q_kvar * k) for d, k in zip(feeder.loads, scales, strict=True)]
    v = power_flow(replace(feeder, loads=loads, generators=[unit]), settings=scenario.settings).voltages.v_pu
    row = screen_scenarios(feeder, [Scenario("as is"), scenario]).row("all")
    assert row["confirmed"]
    assert (row["v_min_pu"], row["v_max_pu"]) == pytest.approx((v.min(), v.max()), abs=1e-7)


@pytest.mark.parametrize("feeder", [FEEDER, ieee37()], ids=repr)
def test_the_single_step_finds_the_worst_cases_of_the_exact_ranking(feeder):
    scenarios = [Scenario(f"× {k}", load_scale=k) for k in (0.5, 1.2, 1.4)]
    scenarios += switching_scenarios(feeder) + generation_scenarios(feeder, 800)
    quick, exact = (screen_scenarios(feeder, scenarios, confirm=n) for n in (3, len(scenarios)))
    assert quick.scenario[:3].tolist() == exact.scenario[:3].tolist()
    assert quick.confirmed[:3].all()
    assert quick.confirmed.sum() < 10 < len(scenarios)
    assert quick.margin_pu == pytest.approx([exact.row(name)["margin_pu"] for name in quick.scenario], abs=0.008)


def test_an_ungrounded_feeder_is_judged_between_phases():
    feeder = ieee37()
    row = screen_scenarios(feeder, [Scenario("as is")], confirm=0).row("as is")
    worst = power_flow(feeder).violations
    assert row["v_min_pu"] == pytest.approx(worst.value_pu[worst.kind == "undervoltage"].min(), abs=1e-6)


def test_switching_scenarios_keep_every_load_supplied():
    scenarios = switching_scenarios(FEEDER)
    assert [len(scenario.settings) for scenario in scenarios[:2]] == [1, 2]
    assert not screen_scenarios(FEEDER, scenarios).lost_kw.any()


def test_collapse_and_lost_load_come_first():
    stiff = replace(
        ieee13(), loads=[replace(d, v_min_pu=0.01, v_low_pu=0, model="constant_power") for d in ieee13().loads]
    )
    scenarios = [Scenario("as is"), Scenario("cut", settings={"line.671692": 0}), Scenario("huge", load_scale=20)]
    for confirm in (0, 3):
        found = screen_scenarios(stiff, scenarios, confirm=confirm, limits="en50160")
        assert found.scenario.tolist() == ["huge", "cut", "as is"]
        assert found.status[:2].tolist() == ["cannot_supply", "load_lost"]
        assert found.lost_kw[1] == pytest.approx(170 + 485 + 68 + 290)
        assert np.isnan(found.v_min_pu[0])


def test_no_scenarios_give_an_empty_table():
    assert not len(screen_scenarios(ieee13(), []))


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"settings": {"line.67169": 0}}, "did you mean line.671692"),
        ({"scales": {"line.671692": 2}}, "not the kind of element"),
        ({"load_scale": float("nan")}, "must be finite"),
        ({"generators": (Generator("g", bus="nowhere", p_kw=1),)}, "bus.nowhere is not in the model"),
        ({"generators": (Generator("g", bus="611", p_kw=1),)}, "nodes that bus 611 does not have"),
        ({"generators": (Generator("g", bus="675", p_kw=1, v_set_pu=1.0),)}, "holds its voltage"),
    ],
)
def test_a_bad_scenario_is_named(change, message):
    with pytest.raises(InputError, match=f"scenario bad: .*{message}"):
        screen_scenarios(ieee13(), [Scenario("bad", **change)])
