import numpy as np
import pytest

from feedertwin.errors import InputError
from feedertwin.network.network import Network
from feedertwin.simulation.generator import synthetic_feeder
from judge import solve


@pytest.mark.parametrize("plain", [False, True])
@pytest.mark.parametrize(("nodes", "seeds"), [(30, 12), (47, 8), (400, 4), (7000, 1)])
def test_a_feeder_has_the_size_asked_for_and_runs_within_its_limits(nodes, seeds, plain):
    for seed in range(seeds):
        feeder = synthetic_feeder(nodes, seed=seed, plain=plain)
        state = solve(feeder)
        voltages, branches = state.voltages(), state.branches()
        assert nodes - 2 <= len(voltages) <= nodes
        assert 0.955 < voltages.v_pu.min() < voltages.v_pu.max() < 1.045
        ratings = {line.id: line.rating_a for line in feeder.lines}
        assert (branches.i_a < [ratings.get(element, np.inf) for element in branches.element]).all()


def test_a_seed_gives_one_feeder_and_another_seed_another():
    assert synthetic_feeder(200, seed=1) == synthetic_feeder(200, seed=1)
    assert synthetic_feeder(200, seed=1).lines != synthetic_feeder(200, seed=2).lines


def test_a_feeder_has_every_kind_of_equipment():
    feeder = synthetic_feeder(3000, seed=0)
    assert {len(line.nodes1) for line in feeder.lines if line.bus2.startswith("p")} == {1, 2, 3}
    assert {(unit.phases, len(unit.windings)) for unit in feeder.transformers} == {(1, 2), (1, 3), (3, 2)}
    assert {unit.kind for unit in feeder.generators} == {"generator", "pvsystem"}
    assert feeder.capacitors
    assert len({(bus.x, bus.y) for bus in feeder.buses}) == len(Network(feeder).nodes.bus_names)


@pytest.mark.parametrize("seed", range(6))
def test_the_tie_supplies_what_the_first_switch_cuts_off(seed):
    feeder = synthetic_feeder(30 + 70 * seed, seed=seed)
    assert not solve(feeder, {"line.sw1": 0}).energised.all()
    assert solve(feeder, {"line.sw1": 0, "line.tie": 1}).voltages().v_pu.min() > 0.9


def test_a_plain_feeder_is_three_phase_with_constant_power_wye_loads():
    feeder = synthetic_feeder(400, seed=3, plain=True)
    assert set(np.diff(Network(feeder).nodes.bus_start)) == {3}
    assert {(d.connection, d.model) for d in (*feeder.loads, *feeder.generators)} == {("wye", "constant_power")}


@pytest.mark.parametrize(("nodes", "seed"), [(29, 0), (10**7, 0), (50.5, 0), (100, -1)])
def test_an_impossible_size_or_seed_is_refused(nodes, seed):
    with pytest.raises(InputError):
        synthetic_feeder(nodes, seed=seed)
