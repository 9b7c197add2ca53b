import numpy as np
import pytest

from feedertwin.formats.opendss import read_opendss
from feedertwin.network.network import Network
from feedertwin.simulation.published import ieee13, ieee37
from judge import solve


@pytest.mark.parametrize(("build", "kw", "kvar"), [(ieee13, 3466, 2102), (ieee37, 2457, 1201)])
def test_total_load_is_the_published_one(build, kw, kvar):
    loads = build().loads
    assert (sum(load.p_kw for load in loads), sum(load.q_kvar for load in loads)) == (kw, kvar)


def test_ieee13_gives_kerstings_voltages_at_his_taps():
    voltages = solve(ieee13(), {"transformer.reg1": 10, "transformer.reg2": 8, "transformer.reg3": 11}).voltages()
    published = {"632": (1.0210, 1.0420, 1.0174), "671": (0.9900, 1.0529, 0.9778), "675": (0.9835, 1.0553, 0.9758)}
    for bus, values in published.items():
        assert [voltages.row(bus, phase)["v_pu"] for phase in "abc"] == pytest.approx(values, abs=2e-3)


@pytest.mark.parametrize(("build", "master"), [(ieee13, "ieee13_der.dss"), (ieee37, "ieee37_der.dss")])
def test_names_and_voltages_match_epris_model(shared, build, master):
    ours, theirs = build(generators=True), read_opendss(shared / "feeders" / "studies" / master)
    assert set(ours._by_id) == set(theirs._by_id)
    found, expected = solve(ours).voltages(), solve(theirs).voltages()
    v_pu = [found.row(bus, phase)["v_pu"] for bus, phase in zip(expected.bus, expected.phase, strict=True)]
    np.testing.assert_allclose(v_pu, expected.v_pu, atol=1e-5)


@pytest.mark.parametrize("build", [ieee13, ieee37])
def test_every_bus_has_a_place_of_its_own_on_the_map(build):
    feeder = build()
    assert len({(bus.x, bus.y) for bus in feeder.buses}) == len(Network(feeder).nodes.bus_names)
