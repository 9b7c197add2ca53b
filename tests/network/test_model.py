import math
from dataclasses import replace

import numpy as np
import pytest
from scipy.sparse import coo_array

from feedertwin import Capacitor, Feeder, Generator, InputError, Line, Load, Source, Transformer, Winding
from feedertwin.network.jacobian import LegJacobian, kirchhoff_values, linear_pattern
from feedertwin.network.network import LegState, Network
from feedertwin.numerics.arrays import ints
from feedertwin.powerflow.solver import FlowSolver
from feedertwin.simulation.generator import synthetic_feeder
from feedertwin.simulation.published import ieee13, ieee37

SOURCE = Source("s", bus="a", kv=11)
WINDING = Winding(bus="a", kv=11, kva=100)


@pytest.mark.parametrize(
    ("parts", "message"),
    [
        (lambda: {"sources": []}, "no source"),
        (lambda: {"loads": [Load("x", bus="a", p_kw=1), Load("X", bus="a", p_kw=2)]}, "load.x is defined twice"),
        (lambda: {"loads": [Load("x", bus="a", p_kw=math.nan)]}, "load.x: p_kw must be a finite number"),
        (lambda: {"loads": [Load("x", bus="a", p_kw="5")]}, "load.x: p_kw must be a finite number"),
        (lambda: {"loads": [Load("x", bus="a", p_kw=1, connection="star")]}, "must be one of wye"),
        (lambda: {"loads": [Load("x", bus="a", p_kw=1, nodes=(1,), connection="delta")]}, "needs more nodes"),
        (lambda: {"loads": [Load("x", bus="a", p_kw=1, shape="day")]}, "shape day is not in the model"),
        (lambda: {"lines": [Line("x", bus1="a", bus2="b", r_ohm=[[1, 0], [0, 1]])]}, "3 × 3 matrix"),
        (lambda: {"lines": [Line("x", bus1="a", bus2="b", x_ohm=math.inf)]}, "x_ohm must be a finite number"),
        (lambda: {"lines": [Line("x", bus1="a", bus2="b", r_ohm=np.triu(np.ones((3, 3))))]}, "must be symmetric"),
        (lambda: {"lines": [Line("x", bus1="a", bus2="b", nodes2=(1, 2))]}, "3 conductors at one end and 2"),
        (lambda: {"capacitors": [Capacitor("x", bus1="a", q_kvar=100, unit_kv=0)]}, "unit_kv must be positive"),
        (lambda: {"transformers": [Transformer("x", windings=(WINDING,), x_pct=())]}, "at least two windings"),
        (lambda: {"transformers": [Transformer("x", windings=(WINDING,) * 3, x_pct=(4,))]}, "x_pct needs 3 values"),
        (lambda: {"generators": [Generator("x", bus="a", p_kw=1, q_min_kvar=2, q_max_kvar=1)]}, "q_min_kvar is above"),
        (lambda: {"loads": [Generator("x", bus="a", p_kw=1)]}, "loads must hold only Load"),
        (lambda: {"lines": ["line.x"]}, "lines must hold only Line"),
        (lambda: {"time_zone": "Mars/Olympus"}, "not a time zone"),
    ],
)
def test_a_broken_model_is_refused_with_the_element_and_the_cause(parts, message):
    with pytest.raises(InputError, match=message):
        Feeder(**{"name": "f", "sources": [SOURCE], **parts()})


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"line.67169": 0}, "did you mean line.671692"),
        ({"line.671692": 0.5}, "must be 1"),
        ({"transformer.reg1": 17}, "taps from -16 to 16"),
        ({"transformer.reg1": math.nan}, "taps from -16 to 16"),
        ({"load.671": 0}, "not the kind"),
    ],
)
def test_an_impossible_setting_is_refused(settings, message):
    with pytest.raises(InputError, match=message):
        Network(ieee13()).circuit(settings)


@pytest.mark.parametrize("model", ["constant_power", "constant_current", "motor", "exponential", "fixed_q", "zip"])
def test_the_jacobian_agrees_with_finite_differences_on_every_piece_of_a_load_law(model):
    feeder = ieee13()
    loads = [replace(load, model=model, zip_p=(0.2, 0.3, 0.5), cutoff_pu=0.6) for load in feeder.loads]
    network, rng = Network(replace(feeder, loads=loads)), np.random.default_rng(0)
    circuit, s = network.circuit(), network.legs.power
    solved, legs = FlowSolver(network).solve(circuit).state.x, LegState.empty(len(s))
    jacobian = LegJacobian.build(network, ints([]), ints([]))
    pattern = tuple(map(np.append, linear_pattern(network), (jacobian.rows, jacobian.columns)))
    for level in (0.3, 0.6, 0.8, 1.0, 1.2):
        x, move = solved * level, 1e-7 * rng.normal(size=2 * network.size)
        ahead, behind = (circuit.mismatch(x + sign * move.view(complex), s, legs) for sign in (1, -1))
        circuit.mismatch(x, s, legs)
        entries = np.empty_like(jacobian.unit_moves)
        jacobian.evaluate(jacobian.unit_moves, legs.slopes, entries)
        matrix = coo_array((kirchhoff_values(circuit, jacobian, entries), pattern))
        np.testing.assert_allclose((ahead - behind).view(float) / 2, matrix @ move, rtol=0, atol=1e-10)


def test_an_open_switch_leaves_dead_exactly_what_lies_behind_it():
    network = Network(synthetic_feeder(300, seed=4))
    head = network.nodes.bus_index[network.feeder.element("line.sw1").bus2]
    behind = network.circuit().tree.is_behind(network.nodes.bus, head)
    state = FlowSolver(network).solve(network.circuit({"line.sw1": 0})).state
    assert 0 < behind.sum() < len(behind)
    np.testing.assert_array_equal(state.voltages().v_pu == 0, behind)
    np.testing.assert_array_equal(state.devices().p_kw == 0, network.circuit().tree.is_behind(network.device_bus, head))


def test_three_wire_sections_are_found_to_float_apart():
    assert set(Network(ieee13()).circuit().floating) == {-1}
    network = Network(ieee37())
    section = dict(zip(network.nodes.labels[0], network.circuit().floating, strict=True))
    assert section["sourcebus"] == -1
    assert section["799"] == section["741"] != section["775"] != -1
