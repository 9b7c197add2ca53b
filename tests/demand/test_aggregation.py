from collections import Counter
from dataclasses import replace
from datetime import UTC, date, datetime

import numpy as np
import pytest

from damage import assert_damage_is_refused_or_harmless
from feedertwin import Generator, InputError, Shape, power_flow
from feedertwin.demand.aggregation import Demand
from feedertwin.demand.curves import Curves
from feedertwin.demand.customers import Customers
from feedertwin.network.network import Network
from scans import load
from town import DAYS, curves, town

FLAT = curves(flat=[[1]] * 3)
WEDNESDAY = datetime(2024, 1, 17, 19)


def customers(*rows):
    """Each row is (element, class, phases, kwh)."""
    return Customers([f"c{k}" for k in range(len(rows))], *zip(*rows, strict=True))


def kw(demand, time=WEDNESDAY):
    table = demand.at(time)
    return {(e, p): round(v, 9) for e, p, v in zip(table.element, table.phase, table.p_kw, strict=True)}


@pytest.mark.parametrize("seed", range(3))
def test_demand_is_the_papers_sums_customer_by_customer(seed):
    rng = np.random.default_rng(seed)
    shapes = {name: rng.random((3, slots)) for name, slots in (("home", 96), ("shop", 24), ("farm", 5))}
    options = ["transformer.t1", "transformer.trf_1_19a"], list(shapes), ["a", "b", "c", "ab", "ca", "abc"]
    rows = [(*map(rng.choice, options), rng.uniform(0, 900)) for _ in range(200)]
    demand = Demand(town(), customers(*rows), curves(**shapes))
    for day, kind in ((19, 0), (20, 1), (21, 2)):
        minute = int(rng.integers(1440))
        mean, variance = Counter(), Counter()
        for element, name, phases, kwh in rows:
            curve = shapes[name] / (shapes[name].mean(axis=1) @ [5, 1, 1] / 7)
            for phase in phases:
                part = curve[kind, minute * curve.shape[1] // 1440] * kwh / 720 / len(phases)
                mean[element, phase] += part
                variance[element, phase] += (part / 2) ** 2
        table = demand.at(datetime(2024, 1, day, minute // 60, minute % 60))
        for key, p_kw in mean.items():
            row = table.row(*key)
            expected = p_kw, variance[key] ** 0.5, p_kw * np.tan(np.arccos(0.92))
            assert (row["p_kw"], row["sigma_p_kw"], row["q_kvar"]) == pytest.approx(expected)


def test_customers_land_on_the_legs_that_each_element_has():
    rows = [("transformer.t1", "bn", 720), ("1_19", "ABN", 1440), ("transformer.split", "", 1440)]
    rows += [("transformer.t3", "ca", 720), ("load.mill", "", 2160), ("bus.b", "abc", 4320)]
    demand = Demand(town(), customers(*((element, "flat", phases, kwh) for element, phases, kwh in rows)), FLAT)
    assert kw(demand) == {
        ("transformer.t1", "b"): 1,
        **{(name, phase): 1 for name in ("transformer.trf_1_19a", "transformer.split") for phase in "ab"},
        **{("transformer.t3", leg): leg == "ca" for leg in ("ab", "bc", "ca")},
        **{(name, leg): p for name, p in (("load.mill", 1), ("bus.b", 2)) for leg in ("ab", "bc", "ca")},
    }
    assert power_flow(demand.feeder).devices.p_kw.sum() == pytest.approx(15)


def test_only_the_loads_behind_the_transformer_are_replaced():
    model = town()
    model = replace(model, loads=(*model.loads, load("house", 5, name="billed"), load("a", 9, name="t1")))
    demand = Demand(model, customers(("transformer.t1", "flat", "", 720), ("load.billed", "flat", "", 720)), FLAT)
    assert {device.name for device in demand.feeder.loads} == {"mill", "billed", "t1", "t1_customers"}


def test_customers_that_fit_nowhere_are_listed_with_their_energy():
    rows = [("transformer.t1", "flat", "a", 1), ("transformer.t9", "flat", "a", 2), ("transformer.t1", "odd", "a", 3)]
    rows += [("transformer.split", "flat", "c", 4), ("transformer.t1", "flat", "q", 5), ("line.s_a", "flat", "a", 6)]
    demand = Demand(town(), customers(*rows), FLAT)
    lost = demand.unplaced
    assert (lost.id.tolist(), lost.kwh.tolist()) == (["c1", "c2", "c3", "c4", "c5"], [2, 3, 4, 5, 6])
    assert lost.reason.tolist()[:4] == ["unknown element", "unknown class", "unknown phase", "unknown phase"]
    assert "2 customers with 9 kWh a month are left out: unknown phase" in " ".join(demand.notes)
    with pytest.raises(InputError, match="no customer fits"):
        Demand(town(), customers(*rows[1:]), FLAT)


def test_holidays_and_the_feeders_zone_choose_the_curve():
    model, table = town(time_zone="America/Sao_Paulo"), customers(("transformer.t1", "home", "a", 720))
    demand = Demand(model, table, curves(home=[[0.5, 1.5], [1, 1], [2, 0]]), holidays=[date(2024, 1, 18)])
    times = [datetime(2024, 1, 18, hour, tzinfo=UTC) for hour in (2, 4)] + [datetime(2024, 1, 17, 2)]
    assert [kw(demand, time)["transformer.t1", "a"] for time in times] == [1.5, 2, 0.5]


def test_power_factors_go_by_class():
    typical = curves(home=[[1]] * 3, shop=[[1]] * 3).with_power_factors({"Shop": -0.8}, 0.6)
    rows = ("transformer.t1", "home", "a", 2160), ("transformer.t1", "shop", "b", 2880)
    table = Demand(town(), customers(*rows), typical).at(WEDNESDAY)
    assert [table.row("transformer.t1", phase)["q_kvar"] for phase in "ab"] == pytest.approx([4, -3])


def test_rooftops_make_their_months_energy_by_day():
    demand = Demand(
        town(), customers(("transformer.t1", "pvsystem", "a", 720), ("transformer.t1", "flat", "a", 720)), FLAT
    )
    made = np.array([kw(demand, slot)["pvsystem.t1", "a"] for slot in demand.slots(WEDNESDAY.date())])
    assert (made.mean(), made[:24].max(), made[72:].max()) == pytest.approx((1, 0, 0))
    network = Network(demand.feeder)
    leg = network.legs.of(network.device_index["pvsystem.t1"])[0]
    assert demand.forecast(network, WEDNESDAY.replace(hour=12)).mean[leg] == pytest.approx(-4e-3, rel=0.01)


def test_without_customers_the_models_shapes_serve():
    model = town(shapes=[Shape("day", p=(0.5, 1.0), q=(0.0, 1.0))])
    sun = Generator("sun", bus="c", p_kw=60, shape="day", kind="pvsystem")
    demand = Demand(replace(model, loads=(replace(model.loads[0], shape="Day"), model.loads[1]), generators=(sun,)))
    night = demand.at(WEDNESDAY.replace(hour=3))
    assert (night.row("load.house", "a")["p_kw"], night.row("load.house", "a")["q_kvar"]) == (5, 0)
    assert (night.row("pvsystem.sun", "a")["p_kw"], kw(demand)["load.house", "a"]) == (10, 10)


def test_the_prior_is_one_object_in_a_slot_and_knows_which_phases_move_together():
    rows = [("transformer.t1", "home", phase, 720) for phase in "abc"]
    rows += [("1_19", "home", "abc", 2160), ("transformer.split", "shop", "", 720)]
    demand = Demand(town(), customers(*rows), curves(home=[[1, 1]] * 3, shop=[[1]] * 3))
    network = Network(demand.feeder)
    forecast = demand.forecast(network, WEDNESDAY)
    assert demand.forecast(network, WEDNESDAY.replace(hour=13)) is forecast
    rho = dict(zip(network.device_index, forecast.correlation, strict=True))
    np.testing.assert_allclose([rho["load.t1"], rho["load.trf_1_19a"], rho["load.mill"]], [0, 0.9, np.nan], atol=1e-9)
    (factor,) = demand.factors()
    assert factor.name == "class.home"
    np.testing.assert_allclose(forecast.classes[0], forecast.mean[factor.legs])


def test_stored_demand_is_rebuilt_on_a_later_model():
    rows = [("transformer.t1", "home", "ab", 100 + k) for k in range(500)] + [("transformer.new", "home", "a", 720)] * 2
    demand = Demand(town(), customers(*rows), curves(home=[[1, 3], [2], [2]]), holidays=[WEDNESDAY.date()])
    data = demand.to_bytes()
    again = Demand.from_bytes(town(), data)
    np.testing.assert_allclose(again.at(WEDNESDAY).sigma_p_kw, demand.at(WEDNESDAY).sigma_p_kw)
    assert (kw(again), again.unplaced.customers.tolist()) == (kw(demand), [2])
    assert len(data) < 4000
    grown = replace(town(), transformers=(*town().transformers[:3], replace(town().transformers[3], name="new")))
    assert kw(Demand.from_bytes(grown, data))["transformer.new", "a"] == 2
    with pytest.raises(InputError, match="not a stored demand"):
        Demand.from_bytes(town(), data[:100])


def test_damage_to_a_stored_demand_is_refused():
    feeder = town()
    data = Demand(feeder, customers(("transformer.t1", "flat", "ab", 720)), FLAT).to_bytes()
    places = range(0, len(data), 2)
    assert_damage_is_refused_or_harmless(data, lambda damaged: kw(Demand.from_bytes(feeder, damaged)), places)


@pytest.mark.parametrize(
    ("days", "hours", "message"),
    [
        (DAYS[:2], range(24), "has no sunday curve"),
        (DAYS, range(1, 24), "starts at 01:00"),
        (DAYS, [*range(7), *range(8, 24)], "has no row for 07:00"),
        (DAYS, range(23), "has no row for 23:00"),
        (DAYS, [0, 5, 5], "has 05:00 twice"),
        (("monday",), [0], "'monday' is not weekday"),
    ],
)
def test_a_curve_with_a_hole_is_refused(days, hours, message):
    with pytest.raises(InputError, match=message):
        Curves(*zip(*(("home", day, 3600 * hour, 1.0) for day in days for hour in hours), strict=True))


def test_uneven_slots_count_by_their_length():
    typical = Curves(["home"] * 6, np.repeat(DAYS, 2).tolist(), [0, 18 * 3600] * 3, [1, 5] * 3)
    assert typical.mean[0, 0].tolist() == [0.5, 2.5]
