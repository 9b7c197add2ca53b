import math
from dataclasses import replace

import numpy as np
import pytest

from csv_files import rows
from feedertwin.errors import SolveError
from feedertwin.formats.models import read_model
from feedertwin.monitoring.flow import power_flow
from feedertwin.network.elements import Generator, Line, Load, Source
from feedertwin.network.feeder import Feeder
from feedertwin.network.network import Network
from feedertwin.powerflow.single_step import SingleStep
from feedertwin.powerflow.solver import FlowSolver
from feedertwin.simulation.generator import synthetic_feeder
from feedertwin.simulation.published import ieee13, ieee37

# The largest errors in tables 5 to 9, 12 and 13 of Soares (2022).
PUBLISHED = {"bus22_a": 1.485e-4, "bus22_b": 1.312e-4, "bus22_c": 1.305e-4, "bus22_d": 1.107e-4, "bus22_e": 7.686e-5}
PUBLISHED |= {"bus141_f": 2.8084e-3, "bus141_g": 2.5065e-3}
KV = 11.0
WIDE = {"v_min_pu": 0.01, "v_max_pu": 2.0}


def two_buses(p_kw=3000.0, generators=(), **load):
    return Feeder(
        name="two",
        sources=[Source("grid", bus="s", kv=KV)],
        lines=[Line("line", bus1="s", bus2="a", r_ohm=2.0, x_ohm=3.0)],
        loads=[Load("load", bus="a", p_kw=p_kw, q_kvar=p_kw / 3, **(WIDE | load))],
        generators=generators,
    )


def both(feeder, **options):
    network = Network(feeder)
    circuit = network.circuit()
    return SingleStep(network, **options).solve(circuit), FlowSolver(network).solve(circuit).state


@pytest.mark.parametrize("seed", range(25))
def test_uncoupled_networks_give_equations_12_16_and_17(seed):
    """One phase of a random meshed network with generation and held buses, in the dissertation's dense matrices."""
    rng, n = np.random.default_rng(seed), 12
    edges = [(rng.integers(k), k) for k in range(1, n)] + [rng.choice(n, 2, False) for _ in range(rng.integers(3))]
    z = rng.uniform(0.2, 1.0, len(edges)) + 1j * rng.uniform(0.1, 1.0, len(edges))
    s = rng.uniform(-60, 200, n) + 1j * rng.uniform(0, 80, n)
    held = {int(bus): rng.uniform(0.98, 1.01) for bus in rng.choice(range(1, n), rng.integers(3), False)}
    one = {"nodes": (1,), **WIDE}
    feeder = Feeder(
        name="mesh",
        sources=[Source("grid", bus="0", kv=KV, nodes=(1,))],
        lines=[
            Line(f"l{k}", bus1=str(a), bus2=str(b), nodes1=(1,), r_ohm=z[k].real, x_ohm=z[k].imag)
            for k, (a, b) in enumerate(edges)
        ],
        loads=[Load(f"d{k}", bus=str(k), p_kw=s[k].real, q_kvar=s[k].imag, **one) for k in range(1, n)],
        generators=[Generator(f"g{k}", bus=str(k), p_kw=0, v_set_pu=v, **one) for k, v in held.items()],
    )
    turn, g = np.exp(-1j * np.angle(z).mean()), np.zeros((n, n))
    for (a, b), r in zip(edges, (z * turn).real / KV**2, strict=True):
        g[np.ix_([a, b], [a, b])] += np.array([[1, -1], [-1, 1]]) / r
    fixed = [0, *held]
    free, expected = np.setdiff1d(range(n), fixed), np.ones(n)
    expected[list(held)] = list(held.values())
    inverse = np.linalg.inv(g[np.ix_(free, free)])
    reference = -inverse @ g[np.ix_(free, fixed)] @ expected[fixed]
    expected[free] = (reference + np.sqrt(reference**2 - 4 * inverse @ (s[free] * turn).real / 1e3)) / 2

    voltages = power_flow(feeder, method="single-step").voltages
    assert voltages.v_pu == pytest.approx(expected[voltages.bus.astype(int)], abs=1e-8)


@pytest.mark.parametrize(("name", "published"), PUBLISHED.items())
def test_the_largest_errors_are_the_dissertations(shared, name, published):
    folder = shared / "feeders/studies/single_step"
    voltages = power_flow(read_model(folder / f"{name}.dss"), method="single-step").voltages
    exact = rows(folder / f"{name}.csv")
    errors = [float(row["v_pu"]) - voltages.row(row["bus"], row["phase"])["v_pu"] for row in exact]
    assert np.abs(errors).max() == pytest.approx(published, rel=1e-3)


@pytest.mark.parametrize("model", ["constant_power", "constant_impedance"])
@pytest.mark.parametrize("connection", ["wye", "delta"])
def test_one_line_is_exact_when_the_reactance_is_kept(model, connection):
    step, exact = both(two_buses(model=model, connection=connection), keep_reactance=True)
    assert exact.magnitude.min() < 0.94
    assert step.magnitude == pytest.approx(exact.magnitude, abs=1e-8)


@pytest.mark.parametrize(
    ("feeder", "plain", "kept"),
    [(ieee13(), 0.025, 0.004), (ieee37(), 0.008, 0.008), (synthetic_feeder(600, seed=3), 0.01, 0.005)],
    ids=repr,
)
def test_coupled_lines_transformers_and_regulators_are_served(feeder, plain, kept):
    for options, limit in (({}, plain), ({"keep_reactance": True}, kept)):
        step, exact = both(feeder, **options)
        assert np.abs(step.magnitude - exact.magnitude).max() < limit
        assert np.abs(step.voltages().angle_deg - exact.voltages().angle_deg)[exact.magnitude > 0.5].max() < 0.3
        assert step.branches().p_kw == pytest.approx(exact.branches().p_kw, rel=0.05, abs=3)
        assert step.losses_kw == pytest.approx(exact.losses_kw, rel=0.04)


@pytest.mark.parametrize("generators", [(), (Generator("g", bus="675", p_kw=500, v_set_pu=1.0),)])
def test_an_anchor_makes_the_method_exact_at_that_state(generators):
    network = Network(replace(ieee13(), generators=generators))
    exact = FlowSolver(network).solve(network.circuit()).state
    step = SingleStep(network, keep_reactance=True, around=exact).solve(exact.circuit)
    assert step.magnitude == pytest.approx(exact.magnitude, abs=2e-4)


def test_a_generator_at_its_reactive_limit_stops_holding_its_voltage():
    unit = Generator("g", bus="a", p_kw=0, v_set_pu=1.0, q_max_kvar=500, **WIDE)
    limited, exact = both(two_buses(generators=[unit]), keep_reactance=True)
    assert limited.magnitude == pytest.approx(exact.magnitude, abs=1e-7)
    assert limited.devices().row("generator.g")["q_kvar"] == pytest.approx(500)
    assert both(two_buses(generators=[replace(unit, q_max_kvar=None)]))[0].magnitude == pytest.approx(1.0)


def test_a_load_beyond_the_nose_cannot_be_supplied():
    with pytest.raises(SolveError, match=r"cannot be supplied.*bus a"):
        power_flow(two_buses(12000), method="single-step")


def test_a_batch_is_its_scenarios_one_by_one_and_one_failure_spoils_no_other():
    network = Network(ieee13())
    step, circuit, n = SingleStep(network), network.circuit(), network.legs.n_device_legs
    s = np.tile(network.legs.power, (70, 1))
    s[:, :n] *= np.random.default_rng(0).uniform(0, 1.3, (70, n))
    s[40, :n] *= 50
    profiles = step.profiles(circuit, s)
    assert np.flatnonzero(np.isnan(profiles).any(axis=1)).tolist() == [40]
    for k in (0, 33, 69):
        assert profiles[k] == pytest.approx(step.solve(circuit, s[k]).magnitude, abs=1e-12)


def test_taps_switches_and_the_source_voltage_count():
    network = Network(ieee13())
    regulator = next(unit.id for unit in network.feeder.transformers if unit.regulated_winding)
    circuit, s = network.circuit({regulator: -4, "line.671692": 0}), network.legs.power.copy()
    s[network.legs.n_device_legs :] *= 1.02
    step, exact = (
        SingleStep(network, keep_reactance=True).solve(circuit, s),
        FlowSolver(network).solve(circuit, s).state,
    )
    assert step.voltages().row("675", "a")["v_pu"] == 0
    assert step.magnitude == pytest.approx(exact.magnitude, abs=3e-3)


def test_a_floating_star_point_is_held_by_its_loads():
    star = [
        Load(f"leg{n}", bus="a", nodes=(n,), neutral=4, p_kw=90 + 10 * n, model="constant_impedance") for n in (1, 2, 3)
    ]
    step, exact = both(replace(two_buses(), loads=star))
    assert step.magnitude == pytest.approx(exact.magnitude, abs=1e-4)


def test_voltages_between_phases_have_a_closed_form_of_their_own():
    network = Network(two_buses(connection="delta"))
    pairs, circuit = (np.array([3, 3]), np.array([4, -1])), network.circuit()
    between, to_ground = SingleStep(network).profiles(circuit, network.legs.power[None], pairs)[0]
    assert between == pytest.approx(math.sqrt(3) * to_ground)
    assert to_ground == pytest.approx(SingleStep(network).solve(circuit).magnitude[3])
