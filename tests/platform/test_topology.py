from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace

import numpy as np
import pytest
from google.protobuf.field_mask_pb2 import FieldMask

from feedertwin.api.client import ServiceError
from feedertwin.api.model import to_message
from feedertwin.api.tables import columns
from feedertwin.api.telemetry import to_settings
from feedertwin.api.v1 import model_pb2
from feedertwin.api.v1 import topology_service_pb2 as api
from feedertwin.api.v1.telemetry_pb2 import Setting
from feedertwin.estimation.telemetry import Meter
from feedertwin.monitoring.flow import power_flow
from feedertwin.network.elements import Generator, Line, Load, Source
from feedertwin.network.feeder import Feeder
from feedertwin.simulation.published import ieee13
from rigs import Site, refused


def with_load(feeder, p_kw):
    return replace(feeder, loads=(replace(feeder.loads[0], p_kw=p_kw), *feeder.loads[1:]))


def get(client, feeder_id, **more):
    return client.topology.GetFeeder(api.GetFeederRequest(feeder_id=feeder_id, **more))


def test_a_model_comes_back_exactly_and_its_last_versions_are_kept(client):
    models = [with_load(ieee13(), 100.0 + k) for k in range(4)]
    feeder = client.create_feeder("a", models[0], display_name="<img src=x>")
    for model in models[1:]:
        feeder = client.update_model("a", model, etag=feeder.etag)
    assert (feeder.model_version, feeder.display_name) == (4, "<img src=x>")
    assert [client.get_model("a", version=version) for version in (0, 4, 3, 2)] == [models[k] for k in (3, 3, 2, 1)]
    versions = client.topology.ListModelVersions(api.ListModelVersionsRequest(feeder_id="a")).versions
    assert [version.model_version for version in versions] == [4, 3, 2]
    with refused("NOT_FOUND", "model_version: version 1 is not kept; 2 to 4 are"):
        client.get_model("a", version=1)
    with refused("ALREADY_EXISTS", "feeder.id"):
        client.create_feeder("a", models[0])
    client.delete_feeder("a")
    with refused("NOT_FOUND", "feeder_id"):
        client.get_model("a")


def test_of_writers_that_read_the_same_etag_exactly_one_wins(client):
    etag = client.create_feeder("a", ieee13()).etag

    def write(k):
        try:
            return client.update_model("a", with_load(ieee13(), k), etag=etag) and k
        except ServiceError as error:
            return error.code.name

    with ThreadPoolExecutor(6) as pool:
        results = list(pool.map(write, range(1, 7)))
    (winner,) = [result for result in results if result != "ABORTED"]
    assert client.get_model("a").loads[0].p_kw == winner
    with refused("INVALID_ARGUMENT", "feeder.etag"):
        client.update_model("a", ieee13(), etag="")
    with refused("ABORTED", "etag"):
        client.topology.DeleteFeeder(api.DeleteFeederRequest(feeder_id="a", etag=etag))


def test_switch_changes_made_at_once_are_all_kept(client):
    lines = [line.id for line in ieee13().lines[:8]]
    client.create_feeder("a", ieee13())
    with ThreadPoolExecutor(8) as pool:
        list(pool.map(lambda line: client.change_settings("a", {line.upper(): 0}), lines))
    assert {setting.element for setting in get(client, "a").settings} == set(lines)
    assert len(client.change_settings("a", {lines[0]: None}).settings) == 7


def test_pages_skip_nothing_when_feeders_go_meanwhile(client):
    for name in "abcde":
        client.create_feeder(name, ieee13())
    first = client.topology.ListFeeders(api.ListFeedersRequest(page_size=2))
    client.delete_feeder("a")
    rest = client.topology.ListFeeders(api.ListFeedersRequest(page_size=3, page_token=first.next_page_token))
    assert [feeder.id for feeder in (*first.feeders, *rest.feeders)] == list("abcde")
    assert (rest.next_page_token, rest.total_size, rest.feeders[0].HasField("model")) == ("", 4, False)
    for request, field in (({"page_token": "é"}, "page_token"), ({"page_size": -1}, "page_size")):
        with refused("INVALID_ARGUMENT", field):
            client.topology.ListFeeders(api.ListFeedersRequest(**request))


def test_masks_choose_what_is_read_and_what_is_changed(client):
    client.create_feeder("a", ieee13(), options=api.FeederOptions(load_sigma=0.3, common_sigma=0.2, robust=True))
    changed = api.Feeder(id="a", etag="*", display_name="ignored", options=api.FeederOptions(common_sigma=0))
    mask = FieldMask(paths=["options.common_sigma", "options.load_sigma"])
    client.topology.UpdateFeeder(api.UpdateFeederRequest(feeder=changed, update_mask=mask))
    assert get(client, "a", read_mask=FieldMask(paths=["options", "display_name", "model.name"])) == api.Feeder(
        display_name="a", options=api.FeederOptions(common_sigma=0, robust=True), model={"name": ieee13().name}
    )
    with refused("INVALID_ARGUMENT", "read_mask: Feeder has no field 'colour'"):
        get(client, "a", read_mask=FieldMask(paths=["colour"]))
    with refused("INVALID_ARGUMENT", "update_mask: node_count cannot be updated"):
        client.topology.UpdateFeeder(api.UpdateFeederRequest(feeder=changed, update_mask={"paths": ["node_count"]}))


@pytest.mark.parametrize(
    ("spoil", "code", "text"),
    [
        (lambda f: setattr(f, "id", "a b"), "INVALID_ARGUMENT", "feeder.id"),
        (lambda f: f.ClearField("model"), "INVALID_ARGUMENT", "feeder.model: it is required"),
        (lambda f: setattr(f.model.loads[0], "p_kw", float("nan")), "INVALID_ARGUMENT", "p_kw must be a finite"),
        (lambda f: f.model.lines.append(f.model.lines[0]), "INVALID_ARGUMENT", "is defined twice"),
        (lambda f: setattr(f.options, "load_sigma", float("nan")), "INVALID_ARGUMENT", "feeder.options.load_sigma"),
        (lambda f: f.model.lines[0].nodes1.extend([1] * 50_000), "RESOURCE_EXHAUSTED", "conductors"),
        (lambda f: f.model.buses.extend([model_pb2.Bus()] * 30_000), "RESOURCE_EXHAUSTED", "over the limit of 30,000"),
        (lambda f: f.model.notes.append("x" * (9 << 20)), "RESOURCE_EXHAUSTED", "larger than max"),
    ],
)
def test_a_bad_feeder_is_refused_by_name_and_not_stored(client, spoil, code, text):
    feeder = api.Feeder(id="a", model=to_message(ieee13()))
    spoil(feeder)
    with refused(code, text):
        client.topology.CreateFeeder(api.CreateFeederRequest(feeder=feeder))
    assert client.fleet() == []


def test_a_change_with_one_bad_setting_changes_nothing(client):
    client.create_feeder("a", ieee13())
    regulator = next(unit.id for unit in ieee13().transformers if unit.regulated_winding)
    for bad, text in (
        (Setting(element="line.67169", closed=True), "did you mean line.671692?"),
        (Setting(element=regulator, tap_steps=17), "has taps from -16 to 16"),
        (Setting(element=regulator, closed=False), "takes tap_steps"),
        (Setting(element="LINE.671692", closed=True), "comes twice"),
    ):
        settings = [Setting(element="line.671692", closed=False), bad]
        with refused("INVALID_ARGUMENT", text):
            client.topology.ChangeSettings(api.ChangeSettingsRequest(feeder_id="a", settings=settings))
    assert not get(client, "a").settings


def test_a_model_that_drops_a_metered_element_is_refused(client):
    site = Site(client, meters=(Meter("m", "p", ieee13().loads[0].id, "abc"),))
    with refused("FAILED_PRECONDITION", "points[0].element"):
        client.update_model(site.id, replace(site.feeder, loads=site.feeder.loads[1:]), etag="*")


def test_load_moves_between_two_feeders_of_one_model(client):
    def line(name, bus1, bus2, **more):
        return Line(name, bus1=bus1, bus2=bus2, r_ohm=0.3, x_ohm=0.4, **more)

    feeder = Feeder(
        name="pair",
        sources=[Source(name, bus=name, kv=12.47, x_ohm=0.1) for name in ("s1", "s2")],
        lines=[
            *(line("h1", "s1", "a"), line("h2", "s2", "b")),
            *(line("section", "a", "c", is_switch=True), line("tie", "b", "c", is_switch=True, closed=False)),
        ],
        loads=[Load(bus, bus=bus, p_kw=900, q_kvar=200) for bus in "abc"],
    )
    site = Site(client, feeder, tuple(Meter(head, "p", f"line.{head}", "abc") for head in ("h1", "h2")))

    def carried(snapshot):
        flows = columns(snapshot.branches)
        return [flows["p_kw"][(flows["element"] == e) & (flows["terminal"] == 1)].sum() for e in transfer]

    transfer = {"line.section": 0, "line.tie": 1}
    assert np.sign(carried(site.step())).tolist() == [1, 0]
    client.change_settings(site.id, transfer)
    after = site.step(settings=transfer)
    assert np.sign(carried(after)).tolist() == [0, 1]
    assert not after.findings


def test_a_what_if_on_the_model_is_the_librarys_power_flow_and_stores_nothing(client):
    feeder = ieee13()
    stored = client.create_feeder("a", feeder)
    unit = Generator("new", bus="675", p_kw=500)
    new = to_message(replace(feeder, generators=(unit,))).generators
    settings = {feeder.capacitors[0].id: 0}
    request = api.RunWhatIfRequest(feeder_id="a", generators=new, settings=to_settings(settings), load_scale=0.5)
    found = client.topology.RunWhatIf(request)
    halved = [replace(load, p_kw=load.p_kw / 2, q_kvar=load.q_kvar / 2) for load in feeder.loads]
    after = power_flow(replace(feeder, loads=halved, generators=(*feeder.generators, unit)), settings=settings)
    assert found.basis == api.BASIS_MODEL
    assert list(found.before.voltages.v_pu) == pytest.approx(power_flow(feeder).voltages.v_pu, abs=1e-6)
    assert list(found.after.voltages.v_pu) == pytest.approx(after.voltages.v_pu, abs=1e-6)
    assert get(client, "a").etag == stored.etag
    request.generators[0].bus = "652"
    with refused("INVALID_ARGUMENT", "generators[0]: bus.652 has only the nodes [1]"):
        client.topology.RunWhatIf(request)
    with refused("FAILED_PRECONDITION", "basis"):
        client.topology.RunWhatIf(api.RunWhatIfRequest(feeder_id="a", basis=api.BASIS_ESTIMATE))


def test_a_what_if_starts_from_the_estimate(client):
    site = Site(client)
    snapshot = site.step(scale=0.6)
    request = api.RunWhatIfRequest(feeder_id=site.id, loads=[{"name": "new", "bus": "680", "p_kw": 1e-3}])
    found = client.topology.RunWhatIf(request)
    assert found.basis == api.BASIS_ESTIMATE
    for flow in (found.before, found.after):
        assert list(flow.voltages.v_pu) == pytest.approx(list(snapshot.voltages.v_pu), abs=1e-5)
