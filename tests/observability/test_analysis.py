from collections import Counter
from dataclasses import replace

import numpy as np
import pytest

from feedertwin.errors import InputError
from feedertwin.estimation.telemetry import Meter, Scan
from feedertwin.monitoring.estimator import Estimator
from feedertwin.network.elements import Capacitor, Generator, Line, Load, Source
from feedertwin.network.feeder import Feeder
from feedertwin.observability.analysis import observe
from feedertwin.simulation.generator import synthetic_feeder
from feedertwin.simulation.metering import meter_plan
from feedertwin.simulation.published import ieee13, ieee37
from feedertwin.simulation.telemetry import Simulator
from observability.textbook import coupled_line, step_down


def feeder(edges, loaded, **more):
    """One letter is a bus, and s is the source's."""
    rng = np.random.default_rng(0)
    lines = [coupled_line(edge, *edge, (1, 2, 3), rng) for edge in edges.split()] + more.pop("lines", [])
    loads = [Load(bus, bus=bus, p_kw=100 * (k + 1), q_kvar=40 * (k + 1)) for k, bus in enumerate(loaded)]
    loads += more.pop("loads", [])
    return Feeder(name="small", sources=[Source("grid", bus="s", kv=12.0)], lines=lines, loads=loads, **more)


def on(kinds, *elements, phases="abc"):
    return [Meter(f"{k}:{e}:{p}", k, e, p) for e in elements for k in kinds.split() for p in phases]


HEAD = on("v", "bus.s")


def buses(found, island):
    return "".join(sorted(set(found.islands.bus[found.islands.island == island])))


def test_many_meters_do_not_make_up_for_an_unmetered_lateral():
    meters = HEAD + on("p q", "line.sa", "line.ab", "line.ax", "load.b") + on("v", "bus.a", "bus.b")
    found = observe(feeder("sa ab ax xy xz", "byz"), meters, pseudo=False)
    assert len(meters) > 3 + 18
    assert not found.observable
    assert found.reason == "the meters do not determine the voltage at buses y, z"
    assert (buses(found, 1), buses(found, 0)) == ("absx", "yz")
    assert set(found.restoration.element) == {"load.y"}, "the smaller load has the smaller sigma"
    assert len(found.restoration) == 6


def test_a_leaf_needs_no_meter_of_its_own():
    found = observe(feeder("sa ab", "ab"), HEAD + on("p q", "line.sa", "load.a"), pseudo=False)
    assert found.observable
    assert set(found.redundancy.role) == {"critical"}
    assert not found.redundancy.irrelevant.any()


@pytest.mark.parametrize(("phasors", "n_islands"), [(("bus.d", "bus.e"), 2), (("bus.s", "bus.e"), 1)])
def test_synchrophasors_join_two_islands_only_if_each_has_one(phasors, n_islands):
    meters = HEAD + on("v", "bus.d") + on("p q", "line.sa", "line.de") + on("v_angle", *phasors)
    found = observe(feeder("sa ab bc cd de", "abcde"), meters, pseudo=False)
    far = found.islands.row("e", "a")
    assert found.islands.island.max() == n_islands
    assert found.islands.row("d", "c")["island"] == far["island"] > 0
    assert far["tied_to_source"] == (n_islands == 1)
    assert buses(found, 0) == "bc"


def test_meters_in_front_of_a_delta_wye_transformer_miss_the_zero_sequence_behind_it():
    unit = step_down("t", "a", "b", 12.0, ("delta", "wye"))
    model, meters = feeder("sa", "b", transformers=[unit]), HEAD + on("p q", "line.sa")
    found = observe(model, meters, pseudo=False)
    assert (buses(found, 0), len(found.restoration)) == ("b", 2)
    one_phase = replace(model, loads=[Load("b", bus="b", nodes=(1,), p_kw=50)])
    assert observe(one_phase, HEAD + on("p q", "line.sa", phases="a"), pseudo=False).observable
    assert not observe(one_phase, HEAD + on("p q", "line.sa", phases="b"), pseudo=False).observable


def test_a_meter_that_no_island_uses_is_irrelevant():
    found = observe(feeder("sa ab bc", "abc"), HEAD + on("p q", "line.sa", "load.c"), pseudo=False)
    assert set(found.redundancy.id[found.redundancy.irrelevant]) == {meter.id for meter in on("p q", "load.c")}


def test_a_critical_current_magnitude_gets_a_warning_unless_it_is_part_of_a_phasor():
    model, meters = feeder("sa", "a"), HEAD + on("p i", "line.sa")
    found = observe(model, meters, pseudo=False)
    assert found.observable
    assert [warning.split()[0] for warning in found.warnings] == [meter.id for meter in on("i", "line.sa")]
    assert not observe(model, meters + on("q", "load.a"), pseudo=False).warnings
    phasors = observe(model, HEAD + on("i i_angle", "line.sa") + on("v_angle", "bus.s", phases="a"), pseudo=False)
    assert phasors.observable
    assert not phasors.warnings


def test_current_angles_need_a_voltage_angle():
    assert len(observe(feeder("sa", "a"), HEAD + on("i i_angle", "line.sa"), pseudo=False).restoration) == 1


def test_voltmeters_on_both_sides_of_a_switch_do_not_measure_its_current():
    switch = Line("switch", bus1="s", bus2="a", r_ohm=1e-3, x_ohm=1e-3, is_switch=True)
    found = observe(feeder("", "a", lines=[switch]), HEAD + on("v", "bus.a"), pseudo=False)
    assert found.reason == "the meters do not determine the flows at buses s, a"
    assert Counter(Counter(found.redundancy.set).values()) == {2: 3}


def test_parallel_switches_share_their_current():
    pair = [Line(name, bus1="s", bus2="a", is_switch=True) for name in ("one", "two")]
    assert observe(feeder("", "a", lines=pair), HEAD + on("p q", "line.one"), pseudo=False).observable


def test_charging_and_capacitors_do_not_stand_in_for_a_voltmeter():
    model = feeder("sa", "a", capacitors=[Capacitor("bank", bus1="a", q_kvar=300, unit_kv=6.9)])
    model = replace(model, lines=[replace(model.lines[0], b_us=5.0)])
    found = observe(model, on("p q", "line.sa", "load.a"), pseudo=False)
    assert list(zip(found.restoration.kind, found.restoration.element, strict=True)) == [("v", "bus.s")] * 3


def test_an_open_switch_leaves_a_dead_part_that_needs_no_meter():
    model, meters = feeder("sa ab", "ab"), HEAD + on("p q", "line.sa") + on("v", "bus.b", phases="a")
    told = Scan([*meters, Meter("status", "status", "line.ab")], np.zeros(len(meters) + 1))
    for found in (observe(model, meters, pseudo=False, settings={"Line.AB": 0}), observe(model, told, pseudo=False)):
        assert found.observable
        assert set(found.islands.bus[found.islands.status == "dead"]) == {"b"}
        assert found.redundancy.row("v:bus.b:a")["irrelevant"]


def test_a_neutral_is_as_observable_as_its_bus():
    line = Line("wires", bus1="s", bus2="a", nodes1=(1, 2, 3, 0), nodes2=(1, 2, 3, 4), r_ohm=1.0, x_ohm=1.0)
    model = feeder("", "", lines=[line], loads=[Load("a", bus="a", neutral=4, p_kw=100)])
    for meters, status in ((HEAD, "unobservable"), (HEAD + on("p q", "load.a"), "observable")):
        assert observe(model, meters, pseudo=False).islands.row("a", "n")["status"] == status


def test_a_declared_generator_is_known_and_a_pv_system_is_not():
    meters = HEAD + on("p q", "load.a")
    units = [Generator("g", bus="a", p_kw=50, kind=kind) for kind in ("generator", "pvsystem")]
    assert observe(feeder("sa", "a", generators=units[:1]), meters, pseudo=False).observable
    assert set(observe(feeder("sa", "a", generators=units[1:]), meters, pseudo=False).restoration.element) == {
        "pvsystem.g"
    }
    sigmas = [*[None] * len(meters), 0.0]
    declared = Scan([*meters, Meter("d", "p", "pvsystem.g", "abc")], np.ones(len(meters) + 1), sigmas)
    assert observe(feeder("sa", "a", generators=units[1:]), declared, pseudo=False).observable


def test_two_loads_on_one_bus_are_restored_as_one_injection():
    found = observe(feeder("sa", "a", loads=[Load("other", bus="a", p_kw=10)]), HEAD, pseudo=False)
    assert Counter(found.restoration.element) == {"bus.a": 6}


@pytest.mark.parametrize("model", [ieee13(generators=True), ieee37(), synthetic_feeder(900, seed=1)], ids=repr)
@pytest.mark.parametrize("smart_share", [0.0, 0.6])
def test_a_restoring_set_restores_and_has_nothing_to_spare(model, smart_share):
    meters = meter_plan(model, smart_share=smart_share)
    before = observe(model, meters, pseudo=False)
    added = before.restoration
    offers = [
        Meter(f"new{k}", *offer) for k, offer in enumerate(zip(added.kind, added.element, added.phase, strict=True))
    ]
    after = observe(model, [*meters, *offers], pseudo=False)
    assert after.observable
    assert after.redundancy.role.tolist() == [*before.redundancy.role, *["critical"] * len(offers)]


def test_estimate_without_priors_solves_the_island_and_names_the_rest():
    model, meters = feeder("sa ab bc", "abc"), HEAD + on("p q", "line.sa")
    scan, truth = Simulator(model, meters, seed=0).draw(noise=False)
    estimate = Estimator(model, pseudo=False).estimate(scan)
    assert estimate.status == "unobservable"
    assert "buses b, c" in estimate.reason
    assert estimate.voltages.row("a", "b")["v_pu"] == pytest.approx(truth.voltages().row("a", "b")["v_pu"], abs=1e-5)


def test_no_meters_at_all_is_a_plan_too():
    model = feeder("sa", "a")
    assert observe(model, []).observable
    assert len(observe(model, [], pseudo=False).restoration) == 9


@pytest.mark.parametrize(
    ("meters", "message"),
    [
        (on("v", "bus.nowhere"), "bus.nowhere is not in the model"),
        (HEAD + HEAD, "comes twice"),
        ([Meter("t", "tap", "line.sa")], "belongs to a transformer"),
        (["bus.s"], "must be Meter objects"),
    ],
)
def test_a_bad_plan_is_refused(meters, message):
    with pytest.raises(InputError, match=message):
        observe(feeder("sa", "a"), meters)
