"""The console in a real browser, on a real platform that asks for tokens."""

import http.client
import json
import os
import re
import signal
import ssl
import subprocess
import sys
from contextlib import closing, contextmanager
from dataclasses import replace
from functools import partial

import pytest
from playwright.sync_api import expect

from feedertwin.api.v1.topology_service_pb2 import FeederOptions, GetFeederRequest
from feedertwin.errors import InputError
from feedertwin.formats.models import write_model
from feedertwin.simulation.metering import meter_plan
from feedertwin.simulation.published import ieee13
from feedertwin.simulation.sample import sample_scans
from feedertwin_services.demo.utility import invented_utility, own_feeder
from feedertwin_services.runtime.settings import SERVICES, flag
from outside import certificates
from rigs import Rig, Site, settings_in

READER, ADMIN = "reader-0123456789abcdef", "admin-0123456789abcdef"
MARKUP = "<img src=x onerror=alert(1)>"
TABS = "Profile", "Meters", "Generation", "Load", "Trends", "New meters", "What-if"


@pytest.fixture(scope="module")
def rig(tmp_path_factory):
    access = {"tokens": f"read:{READER},admin:{ADMIN}", "token": ADMIN}
    with Rig(settings_in(tmp_path_factory.mktemp("console"), console_port=1, workers=1, **access)) as rig:
        rig.url = f"http://127.0.0.1:{rig.settings.console_port}/"
        yield rig


@pytest.fixture(scope="module")
def utility(rig):
    feeders = list(invented_utility(0, 4))
    for feeder in feeders:
        feeder.install(rig.client)
    rig.platform.wait_until_estimating()
    for feeder in feeders:
        play(rig, feeder, 0)
    return feeders


@pytest.fixture
def site(rig):
    rig.platform.wait_until_estimating()
    feeder = ieee13(generators=True)
    site = Site(rig.client, feeder, sample_scans(feeder)[0].meters)
    site.step()
    yield site
    rig.client.delete_feeder(site.id)


def play(rig, feeder, *numbers):
    for number in numbers:
        assert not rig.client.publish(feeder.id, feeder.scan(number)).rejections
        snapshot = rig.client.estimate(feeder.id)
    return snapshot


def sign_in(page, rig, feeder_id=None, token=READER):
    page.goto(rig.url + (f"#/feeder/{feeder_id}" if feeder_id else ""))
    page.get_by_label("Token").fill(token)
    page.keyboard.press("Enter")


def row_of(page, name):
    return page.get_by_role("row").filter(has=page.get_by_role("link", name=name, exact=True))


def open_tab(page, name):
    page.get_by_role("tab", name=name, exact=True).click()
    return page.get_by_role("tabpanel")


@pytest.mark.parametrize(
    ("number", "words", "evidence"),
    [
        (0, r"generator\.dg\d is declared off but produces \d+ ± \d+ kW", r"Declared0\skW\s*Estimated\d+ ± \d+\skW"),
        (1, r"p\.l\d+\.a reads .* it looks reversed", r"Read−[\d.]+\skW\s*Estimated[\d.]+ ±"),
        (2, r"transformer\.reg\d is given tap \S+ but is likely on tap", r"On recordtap \d"),
        (3, r"line\.(tie|sw\d) is given as \w+ but is \w+", r"On record(open|closed)\s*Estimated(closed|open)"),
    ],
    ids=["generator", "current_transformer", "tap", "switch"],
)
def test_an_event_goes_from_telemetry_to_the_screen(page, rig, utility, number, words, evidence):
    feeder = utility[number]
    cue = feeder.cues[0]
    sign_in(page, rig)
    row = row_of(page, feeder.name)
    expect(row).to_contain_text("Normal")
    expect(page.get_by_role("banner")).to_contain_text("Simulated data")

    play(rig, feeder, cue.start, cue.start + 1, cue.start + 2)
    expect(row).to_contain_text(re.compile(words))
    states = page.locator("tbody .badge").all_inner_texts()
    assert states == sorted(states, key=lambda state: state != "Finding")

    row.get_by_role("link").click()
    for subject in cue.event.subjects:
        finding = page.locator("details").filter(has=page.locator("summary", has_text=subject))
        expect(finding.locator(".evidence")).to_be_hidden()
        finding.locator("summary").click()
        expect(finding.locator(".evidence")).to_be_visible()
        expect(finding.locator(".evidence")).to_contain_text(re.compile(evidence))
        expect(page.locator(".details strong")).to_contain_text(subject.split(".")[1])
    # Most of these faults defeat the load estimator, and the loads are shown all the same.
    expect(open_tab(page, "Load").locator("tbody tr").first).to_contain_text(re.compile(r"\d\skW.*\d\skW.*%"))


def test_every_panel_shows_the_platforms_own_figures(page, rig, site):
    snapshot = site.step(generation={"generator.dg2": 900})
    sign_in(page, rig, site.id)
    expect(page.locator(".figures")).to_contain_text(f"{snapshot.summary.extremes.min_v_pu:.3f}")
    expect(page.locator("canvas[data-drawn=state]")).to_be_visible()
    expect(page.locator(".chart[data-drawn]")).to_be_visible()

    # The second snapshot comes without labels.
    snapshot = site.step(generation={"generator.dg2": 900}, scale=0.6)
    volts = snapshot.voltages
    pu = volts.v_pu[list(zip(volts.bus, volts.phase, strict=True)).index(("652", "a"))]
    page.get_by_label("Find a bus").fill("652")
    page.keyboard.press("Enter")
    expect(page.locator(".details")).to_contain_text(re.compile(rf"bus\.652\s*a{pu:.4f} ± 0\.00"))

    panel = open_tab(page, "Meters")
    expect(panel.locator("tbody tr")).to_have_count(len(site.meters))
    expect(panel).to_contain_text("Redundant")
    expect(open_tab(page, "Generation").locator("tbody tr").first).to_contain_text(re.compile(r"dg2\s*Mismatch"))
    expect(open_tab(page, "Load").locator("tbody tr")).to_have_count(len(site.feeder.loads))
    expect(open_tab(page, "Trends")).to_contain_text(f"Lowest {snapshot.summary.extremes.min_v_pu:.3f}")
    expect(open_tab(page, "New meters").locator("tbody tr")).to_have_count(5)


def test_a_what_if_shows_before_and_after_and_changes_nothing(page, rig, site):
    asked = GetFeederRequest(feeder_id=site.id)
    stored = rig.client.topology.GetFeeder(asked)
    sign_in(page, rig, site.id)
    panel = open_tab(page, "What-if")

    def figures():
        expect(panel.locator(".comparison")).to_be_visible()
        return [row.locator("td").all_inner_texts() for row in panel.locator("tbody tr").all()]

    panel.get_by_label("Switch").select_option("line.671692")
    panel.get_by_role("button", name="Operate").click()
    before, after = figures()
    assert (before[-1], after[-1]) == ("0", "6")
    expect(page.locator(".caption")).to_contain_text("not the live state")

    panel.get_by_role("button", name="Remove: Open line.671692").click()
    expect(page.locator(".caption")).not_to_contain_text("not the live state")
    panel.get_by_label("Bus", exact=True).fill("nowhere")
    panel.get_by_role("button", name="Add generator").click()
    expect(panel.get_by_label("Bus", exact=True)).to_have_js_property("validationMessage", "There is no such bus.")
    panel.get_by_label("Bus", exact=True).fill("675")
    panel.get_by_label("Output in kW").fill("1500")
    page.keyboard.press("Enter")
    before, after = figures()
    assert float(after[3].split()[0]) < 0.7 * float(before[3].split()[0])
    assert rig.client.topology.GetFeeder(asked) == stored


def test_names_that_look_like_markup_stay_text(page, rig):
    model = ieee13(generators=True)
    model = replace(model, generators=(replace(model.generators[0], name=MARKUP, p_kw=0.0),))
    meters = tuple(replace(meter, id=f"{MARKUP}{k}") for k, meter in enumerate(meter_plan(model, flows=3)))
    site = Site(rig.client, model, meters)
    rig.client.delete_feeder(site.id)
    rig.client.create_feeder(site.id, model, display_name=MARKUP)
    rig.client.set_points(site.id, meters)
    rig.platform.wait_until_estimating()
    for _ in range(2):
        scan = site.draw()
        scan.values[0] *= 1.1
        site.step(scan)
    sign_in(page, rig)
    expect(row_of(page, MARKUP)).to_contain_text(f"{MARKUP}0 reads")
    assert not page.locator("img").count()
    page.get_by_role("link", name=MARKUP).click()
    expect(page.get_by_role("heading", level=1)).to_have_text(MARKUP)
    expect(page).to_have_title(f"{MARKUP} · Feedertwin")
    page.locator("summary", has_text=MARKUP).click()
    for name in TABS:
        panel = open_tab(page, name)
        if name in ("Meters", "Generation"):
            expect(panel).to_contain_text(MARKUP)
        assert not page.locator("img").count()

    rig.client.delete_feeder(site.id)
    expect(page.locator("#banner")).to_contain_text("No such feeder")


@contextmanager
def frozen(rig, name):
    rig.kill(pid := rig.platform.pids[name], signal.SIGSTOP)
    try:
        yield
    finally:
        os.kill(pid, signal.SIGCONT)


def test_a_lost_connection_is_unmistakable_and_mends_itself(page, rig, site):
    sign_in(page, rig, site.id)
    status, banner, live = page.locator("#link"), page.locator("#banner"), page.locator(".halves")
    expect(status).to_have_text("Connected")
    expect(page.locator("canvas[data-drawn=state]")).to_be_visible()

    @contextmanager
    def offline():
        page.context.set_offline(True)
        yield
        page.context.set_offline(False)

    for outage, words in ((offline(), "console's server does not"), (frozen(rig, "monitor"), "services do not")):
        with outage:
            expect(banner).to_contain_text(re.compile(f"Disconnected.*{words} answer.*What you see is from"))
            expect(status).to_have_text("Disconnected")
            expect(live).to_have_css("filter", "grayscale(1)")
        expect(status).to_have_text("Connected")
        expect(banner).to_be_empty()
        expect(live).to_have_css("filter", "none")


def test_waiting_stale_and_unsolved_feeders_say_so(page, rig):
    rig.platform.wait_until_estimating()
    old, blind = Site(rig.client, stale_after_seconds=0.5), Site(rig.client, no_pseudo=True)
    sign_in(page, rig, old.id)
    alert = page.locator(".feeder > [role=alert]")
    expect(alert).to_contain_text("There is no estimate")
    expect(page.locator(".findings")).to_contain_text("Not judged")
    old.step()
    expect(alert).to_contain_text("this is not the present state")
    expect(page.locator(".halves")).to_have_css("filter", "grayscale(1)")

    blind.step()
    page.get_by_role("link", name="Fleet").click()
    expect(page.locator("tbody .badge").nth(0)).to_have_text("Unobservable")
    expect(page.locator("tbody .badge").nth(1)).to_have_text("Stale")
    row_of(page, blind.id).click()
    expect(alert).to_contain_text("The meters determine only part of this feeder")
    for site in (old, blind):
        rig.client.delete_feeder(site.id)


def test_the_keyboard_reaches_everything_and_keeps_its_place_through_updates(page, rig, utility):
    sign_in(page, rig)
    expect(row_of(page, "Harbour")).to_be_visible()
    page.keyboard.press("/")
    page.keyboard.type("old mi")
    expect(page.locator("tbody tr")).to_have_count(1)
    page.keyboard.press("Enter")
    expect(page.get_by_role("heading", level=1)).to_have_text("Old Mill")

    def tab_to(target):
        for _ in range(30):
            page.keyboard.press("Tab")
            if target.evaluate("element => element === document.activeElement"):
                return
        pytest.fail(f"the Tab key never reaches {target}")

    tab_to(page.get_by_role("radio", name="Voltage"))
    page.keyboard.press("ArrowRight")
    expect(page.locator(".scale")).to_contain_text("Loading")
    tab_to(canvas := page.locator(".stage canvas"))
    picture = canvas.screenshot()
    page.keyboard.press("+")
    assert canvas.screenshot() != picture
    tab_to(page.get_by_role("tab", name="Profile"))
    page.keyboard.press("ArrowRight")
    tab_to(meter := page.get_by_role("button", name="v.substation.b"))
    snapshot = play(rig, utility[1], 100)
    expect(page.locator(".below")).to_contain_text(f"{snapshot.summary.scan_time.ToDatetime():%H:%M}")
    expect(meter).to_be_focused()
    page.keyboard.press("Enter")
    expect(page.locator(".details")).to_contain_text("bus.substation")


def test_a_wrong_token_shows_nothing_and_signing_out_forgets_the_right_one(page, rig, site):
    sign_in(page, rig, token="wrong-0123456789abcdef")
    expect(page.get_by_text("The services refused that token.")).to_be_visible()
    sign_in(page, rig)
    expect(row_of(page, site.id)).to_be_visible()
    page.get_by_role("button", name="Sign out").click()
    page.reload()
    expect(page.get_by_role("heading", level=1)).to_have_text("Sign in")


def post(port, query, body, context=None, **headers):
    kind = partial(http.client.HTTPSConnection, context=context) if context else http.client.HTTPConnection
    with closing(kind("127.0.0.1", port, timeout=60)) as connection:
        connection.request("POST", f"/query/{query}", body, {"Content-Type": "application/json"} | headers)
        response = connection.getresponse()
        return response.status, json.loads(response.read()).get("error", "")


def test_the_console_lends_nobody_its_own_token(rig, site):
    body = json.dumps({"feeder_id": site.id})
    for query in ("fleet", "snapshot", "model", "trend", "allocation", "redundancy", "placement", "what_if"):
        assert post(rig.settings.console_port, query, body)[0] == 401


@pytest.mark.parametrize(
    ("query", "body", "headers", "status", "words"),
    [
        ("fleet", "{", {}, 400, "JSON object"),
        ("fleet", "[]", {}, 400, "JSON object"),
        ("fleet", "{}", {"Content-Type": "text/plain"}, 415, "application/json"),
        ("snapshot", '{"feeder_id": "absent"}', {}, 404, "absent"),
        ("placement", '{"goal": "fame"}', {}, 400, "voltage, redundancy, generators"),
        ("what_if", '{"switches": []}', {}, 400, "switches"),
    ],
)
def test_a_bad_query_gets_its_reason(rig, query, body, headers, status, words):
    found, reason = post(rig.settings.console_port, query, body, Authorization=f"Bearer {READER}", **headers)
    assert (found, words in reason) == (status, True), reason


def test_a_console_without_tokens_answers_only_under_a_loopback_name(tmp_path):
    with Rig(settings_in(tmp_path, console_port=1), ["console"]) as alone:
        assert not set(SERVICES) & alone.platform.pids.keys()
        assert post(alone.settings.console_port, "fleet", "{}")[0] == 503
        assert post(alone.settings.console_port, "fleet", "{}", Host="feedertwin.example")[0] == 421


def test_the_console_has_the_services_tls_and_demands_the_same_client_certificate(tmp_path):
    keys = certificates(tmp_path / "keys", "server", "client")
    files = {"tls_cert_file": "server.pem", "tls_key_file": "server.key", "tls_client_ca_file": "ca.pem"}
    files |= {"ca_file": "ca.pem", "client_cert_file": "client.pem", "client_key_file": "client.key"}
    settings = settings_in(tmp_path, console_port=1, **{name: str(keys / file) for name, file in files.items()})
    context, body = ssl.create_default_context(cafile=keys / "ca.pem"), '{"feeder_id": "absent"}'
    with Rig(settings, ["topology", "console"]):
        with pytest.raises((ssl.SSLError, ConnectionError)):
            post(settings.console_port, "model", body, context)
        context.load_cert_chain(keys / "client.pem", keys / "client.key")
        assert post(settings.console_port, "model", body, context)[0] == 404


def test_the_demo_replaces_its_own_feeders_but_never_a_real_one(rig):
    feeder, _ = own_feeder(ieee13(), 0)
    for _ in range(2):
        feeder.install(rig.client)
    rig.client.delete_feeder(feeder.id)
    rig.client.create_feeder(feeder.id, ieee13(), options=FeederOptions(simulated=False))
    with pytest.raises(InputError, match="a real feeder"):
        feeder.install(rig.client)
    rig.client.delete_feeder(feeder.id)


def test_the_demo_feeds_a_running_platform_with_the_given_token(page, rig, tmp_path):
    write_model(replace(ieee13(), name="Own"), model := tmp_path / "own.json")
    ports = [f"{flag(f'{name}_port')}={rig.settings.port(name)}" for name in SERVICES]
    command = [sys.executable, "-m", "feedertwin_services", "demo", "--connect", "--model", model, "--duration=0"]
    for token, status in ((READER, 1), (ADMIN, 0)):
        done = subprocess.run([*command, *ports], env=os.environ | {"FEEDERTWIN_TOKEN": token}, capture_output=True)
        assert (done.returncode, b"admin role" in done.stderr) == (status, token == READER), done.stderr
    sign_in(page, rig, "demo-own")
    expect(page.get_by_role("banner")).to_contain_text("Simulated data · 10:00")
    rig.client.delete_feeder("demo-own")
