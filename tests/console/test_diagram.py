"""Places on the map."""

import itertools
import json
import math
import random
from dataclasses import replace

import pytest

from feedertwin.api.model import to_message
from feedertwin.api.v1.results_pb2 import STATUS_CONVERGED, Snapshot
from feedertwin.network.network import Network
from feedertwin.simulation.generator import synthetic_feeder
from feedertwin_services.console.diagram import diagram
from feedertwin_services.console.layout import lay_out
from feedertwin_services.console.plain import dumps, plain


def cross(a, b, c, d):
    def side(p, q, r):
        return ((q - p).conjugate() * (r - p)).imag

    return side(a, b, c) * side(a, b, d) < -1e-9 and side(c, d, a) * side(c, d, b) < -1e-9


@pytest.mark.parametrize("seed", range(10))
def test_an_automatic_layout_of_any_forest_has_no_overlap_and_no_crossing(seed):
    rng = random.Random(seed)
    edges = [(rng.randrange(max(bus - 2 - 3 * seed, 0), bus), bus) for bus in range(1, 120) if rng.random() > 0.02]
    places, geographic = lay_out([None] * 120, edges, [0])
    assert not geographic
    assert len(set(places)) == 120
    lines = [(places[one], places[other]) for one, other in edges]
    assert not any(cross(*one, *other) for one, other in itertools.combinations(lines, 2))


def test_loops_parallel_branches_a_lone_bus_and_a_very_long_line_are_laid_out():
    assert len(set(lay_out([None] * 4, [(0, 1), (0, 1), (1, 2), (2, 0), (2, 2)], [0])[0])) == 4
    assert lay_out([None], [], [0]) == ([0j], False)
    assert len(set(lay_out([None] * 20_000, list(itertools.pairwise(range(20_000))), [0])[0])) == 20_000


def test_buses_without_coordinates_or_at_a_remote_origin_lie_beside_their_neighbours():
    given = [5e5 + 7e6j, 5.01e5 + 7e6j, None, 0j]
    places, geographic = lay_out(given, [(0, 1), (1, 2), (1, 3)], [0])
    assert geographic
    assert places[:2] == given[:2]
    assert all(0 < abs(place - places[1]) < 100 for place in places[2:])
    assert lay_out([0j, 100 + 0j, 100 + 100j], [(0, 1), (1, 2)], [0])[0][0] == 0


def test_a_square_given_in_degrees_stays_square():
    corner, side = complex(10, 60), 0.01
    east, north = corner + side / math.cos(math.radians(60)), corner + side * 1j
    places, _ = lay_out([corner, east, north], [(0, 1), (0, 2)], [0])
    assert abs(places[1] - places[0]) == pytest.approx(abs(places[2] - places[0]))


def test_a_diagram_has_every_bus_and_branch_of_the_network_with_its_state():
    feeder = synthetic_feeder(300, seed=1)
    drawn, network = diagram(to_message(feeder)), Network(feeder)
    assert sorted(drawn["buses"]["name"]) == sorted(network.nodes.bus_names)
    closed = dict(zip(drawn["branches"]["element"], drawn["branches"]["closed"], strict=True))
    assert closed == {b.id: bool(c) for b, c in list(zip(network.branches, network.closed, strict=True))[1:]}
    assert sum(drawn["branches"]["length"]) == pytest.approx(sum(x.length_km or 0 for x in feeder.lines), abs=1e-2)
    unmeasured = replace(feeder, lines=tuple(replace(line, length_km=None) for line in feeder.lines))
    assert (drawn["length_unit"], diagram(to_message(unmeasured))["length_unit"]) == ("km", "Ω")


def test_messages_become_json_that_a_browser_can_parse():
    snapshot = Snapshot(summary={"status": STATUS_CONVERGED, "scan_time": {"seconds": 5, "nanos": 500_000_000}})
    snapshot.residuals.smallest_error.extend([1.1, math.inf, math.nan])
    snapshot.settings.add(element="<b>", closed=False)
    assert json.loads(dumps(plain(snapshot))) == {
        "summary": {"status": "converged", "scan_time": 5.5},
        "residuals": {"smallest_error": [1.1, None, None]},
        "settings": [{"element": "<b>", "closed": False}],
    }
