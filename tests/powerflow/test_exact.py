from dataclasses import replace

import numpy as np
import pytest

from feedertwin import Feeder, Line, Load, SolveError, Source
from feedertwin.network.network import Network
from feedertwin.powerflow.solver import FlowSolver
from feedertwin.simulation.generator import synthetic_feeder
from feedertwin.simulation.published import ieee13, ieee37
from judge import solve, volts
from scans import shuffled

METHODS = pytest.mark.parametrize("method", ["sweep", "newton"])


@pytest.fixture(scope="module", params=[ieee13, ieee37, lambda: synthetic_feeder(250, seed=5)], ids=["13", "37", "own"])
def feeder(request):
    return request.param()


def assert_same(found, expected):
    assert found == pytest.approx(expected, rel=1e-7, abs=1e-6)


def two_buses(kw):
    return Feeder(
        name="two",
        sources=[Source("s", bus="a", kv=10, nodes=(1,))],
        lines=[Line("l", bus1="a", bus2="b", nodes1=(1,), r_ohm=10)],
        loads=[Load("x", bus="b", nodes=(1,), p_kw=kw, v_min_pu=0, v_low_pu=0)],
    )


@pytest.mark.parametrize(("method", "kw"), [("sweep", 900), ("newton", 900), ("auto", 2499)])
def test_two_buses_give_the_upper_root_of_the_quadratic_up_to_the_nose(method, kw):
    assert volts(solve(two_buses(kw), method=method))["b.1"] == pytest.approx(5000 + np.sqrt(25e6 - 1e4 * kw))


@pytest.mark.parametrize("method", ["sweep", "newton", "auto"])
def test_a_load_beyond_the_nose_is_an_error(method):
    with pytest.raises(SolveError, match="did not converge"):
        solve(two_buses(2600), method=method)


@METHODS
@pytest.mark.parametrize("options", [{"base_va": 1e3}, {"base_va": 1e8}, {"all_currents": True}], ids=str)
def test_the_power_base_and_the_form_of_branches_do_not_matter(feeder, method, options):
    found, expected = solve(feeder, method=method, **options), solve(feeder)
    assert_same(volts(found), volts(expected))
    np.testing.assert_allclose(found.branches().p_kw, expected.branches().p_kw, atol=1e-3)


@METHODS
def test_the_order_and_names_of_buses_do_not_matter(feeder, method):
    renamed, names = shuffled(feeder, np.random.default_rng(0))
    expected = {names[node[:-2]].lower() + node[-2:]: v for node, v in volts(solve(feeder)).items()}
    assert_same(volts(solve(renamed, method=method)), expected)


@METHODS
@pytest.mark.parametrize("tie", [0, 1])
def test_it_does_not_matter_which_end_of_a_switch_is_open(method, tie):
    feeder = synthetic_feeder(120, seed=2)
    expected = volts(solve(feeder, {"line.sw1": 0, "line.tie": tie}))
    for how in ({"open1": (1, 2, 3)}, {"open2": (1, 2, 3)}, {"closed": False}):
        lines = [replace(line, **how) if line.name == "sw1" else line for line in feeder.lines]
        assert_same(volts(solve(replace(feeder, lines=lines), {"line.tie": tie}, method=method)), expected)


def test_the_source_supplies_the_loads_and_the_losses(feeder):
    state = solve(feeder)
    branches, kw = state.branches(), state.devices().p_kw
    supplied = -branches.p_kw[branches.element == "vsource.source"].sum()
    assert supplied == pytest.approx(kw[: len(feeder.loads)].sum() - kw[len(feeder.loads) :].sum() + state.losses_kw)


@METHODS
def test_a_warm_start_across_switching_ends_where_a_cold_one_does(method):
    feeder = synthetic_feeder(120, seed=2)
    network = Network(feeder)
    solver, x = FlowSolver(network), None
    for settings in ({}, {"line.sw1": 0}, {"line.tie": 1}, {"line.head": 0}, {"transformer.reg2": -8}, {}):
        state = solver.solve(network.circuit(settings), method=method, start=x).state
        x = state.x
        assert_same(volts(state), volts(solve(feeder, settings)))
