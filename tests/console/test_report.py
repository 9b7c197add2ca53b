"""The page of a file run."""

import json
import re
import subprocess
import sys
from dataclasses import replace
from datetime import datetime, timedelta

import numpy as np
import pytest
from playwright.sync_api import expect

from feedertwin.errors import FeedertwinError, InputError
from feedertwin.estimation.telemetry import Meter, Scan
from feedertwin.monitoring.estimator import Estimator
from feedertwin.simulation.metering import meter_plan
from feedertwin.simulation.published import ieee13
from feedertwin.simulation.sample import sample_scans
from feedertwin.simulation.telemetry import Simulator
from feedertwin_services.console import page as pages
from feedertwin_services.console import report as reports
from feedertwin_services.console.report import Report

TABS = "Profile", "Meters", "Generation", "Load", "Trends", "New meters", "Whole run"


def write(path, feeder, scans, state_only=False, **options):
    """Also gives each scan's voltages, as they were before the next was estimated."""
    report, estimator, voltages = Report(feeder, path), Estimator(feeder, **options), []
    for scan in scans:
        estimate = estimator.estimate(scan, state_only=state_only)
        report.add(estimate)
        voltages.append(None if estimate.status == "diverged" else estimate.voltages.v_pu.copy())
    report.write()
    data = re.search(r'type="application/json">(.*?)</script>', path.read_text(encoding="utf-8"))[1]
    return json.loads(data), voltages


def visit_every_tab(page):
    for name in TABS:
        page.get_by_role("tab", name=name, exact=True).click()
        expect(page.get_by_role("tabpanel")).not_to_be_empty()


def test_a_report_shows_an_earlier_scans_findings_and_fetches_nothing(page, tmp_path):
    feeder, path, asked = ieee13(generators=True), tmp_path / "run.html", []
    data, voltages = write(path, feeder, sample_scans(feeder))
    for scan in data["scans"]:
        np.testing.assert_allclose(scan["voltages"]["v_pu"], voltages[scan["summary"]["scan_number"] - 1], atol=1e-6)
    page.on("request", lambda request: asked.append(request.url))
    page.goto(path.as_uri())
    expect(page.locator(".findings")).not_to_contain_text("dg2")
    visit_every_tab(page)
    page.get_by_role("button", name="10 Mar 2026, 18:20:00").first.click()
    expect(page.locator(".findings")).to_contain_text(re.compile(r"dg2 is declared off but produces \d+ ± \d+ kW"))
    expect(page.get_by_label("Scan", exact=True)).to_have_value("5")
    page.get_by_role("tab", name="Meters", exact=True).click()
    expect(page.locator("tbody tr").first).to_contain_text(re.compile(r"v\.675\.c.*Left out"))
    assert asked == [path.as_uri()]


def test_the_theme_follows_the_system_until_one_is_chosen(page, tmp_path):
    feeder, path = ieee13(generators=True), tmp_path / "run.html"
    write(path, feeder, sample_scans(feeder)[:1])
    page.emulate_media(color_scheme="dark")
    page.goto(path.as_uri())
    expect(page.locator("html")).to_have_css("color-scheme", "dark")
    page.get_by_role("button", name="Light theme").click()
    page.reload()
    expect(page.locator("html")).to_have_css("color-scheme", "light")


def test_a_name_cannot_end_the_script_that_holds_it(page, tmp_path):
    name, path = "</script><!--<img src=x onerror=alert(1)> $script", tmp_path / "run.html"
    write(path, replace(ieee13(generators=True), name=name), sample_scans(ieee13(generators=True))[:1])
    page.goto(path.as_uri())
    expect(page.get_by_role("heading", level=1)).to_have_text(name)


def test_a_diverged_scan_shows_no_figures(page, tmp_path):
    feeder, path = ieee13(generators=True), tmp_path / "run.html"
    good = sample_scans(feeder)[0]
    impossible = Scan([Meter("p", "p", "generator.dg2", "abc")], [-5e6], [0.0], good.time + timedelta(minutes=1))
    data, _ = write(path, feeder, [good, impossible])
    assert data["statuses"] == {"converged": 1, "diverged": 1}
    page.goto(path.as_uri())
    expect(page.locator(".feeder > [role=alert]")).to_contain_text(re.compile(r"Diverged\s*There is no state"))
    expect(page.locator(".figures")).not_to_contain_text(re.compile(r"\d"))
    expect(page.locator("canvas[data-drawn=model]")).to_be_visible()
    visit_every_tab(page)


@pytest.mark.parametrize(
    ("options", "words"), [({"state_only": True}, "skipped the diagnosis"), ({"pseudo": False}, "only part of this")]
)
def test_a_partial_result_on_a_model_without_coordinates_or_times_says_what_it_lacks(page, tmp_path, options, words):
    feeder, path = replace(ieee13(generators=True), buses=()), tmp_path / "run.html"
    write(path, feeder, [Simulator(feeder, meter_plan(feeder), seed=0).draw().scan], **options)
    page.goto(path.as_uri())
    expect(page.get_by_role("main")).to_contain_text(words)
    expect(page.locator(".caption")).to_contain_text("no coordinates")
    visit_every_tab(page)


def test_a_long_run_is_thinned_without_losing_its_worst_moment(tmp_path, monkeypatch):
    monkeypatch.setattr(reports, "_TREND_POINTS", 8)
    feeder, start = ieee13(generators=True), datetime(2026, 1, 1)
    simulator = Simulator(feeder, meter_plan(feeder), seed=1, load_sigma=0.02, common_sigma=0.0)
    scans = [simulator.draw(start + timedelta(hours=k), scale=1.4 if k == 37 else 1.0).scan for k in range(100)]
    data, _ = write(tmp_path / "run.html", feeder, scans)
    numbers = [summary["scan_number"] for summary in data["trend"]["summaries"]]
    assert [(number - 1) // data["trend"]["stride"] for number in numbers] == list(range(7))
    assert data["lowest"] == 38 in numbers
    assert {38, 100} <= {scan["summary"]["scan_number"] for scan in data["scans"]}
    assert len(data["scans"]) < 10


def test_a_path_that_cannot_be_written_is_refused_before_the_run(tmp_path):
    for path in (tmp_path, tmp_path / "absent" / "run.html"):
        with pytest.raises(InputError, match="cannot be written"):
            Report(ieee13(generators=True), path)


def test_a_charting_library_that_is_not_the_published_one_is_refused(monkeypatch):
    monkeypatch.setitem(pages._UPLOT, "uplot.iife.min.js", "0" * 64)
    with pytest.raises(FeedertwinError, match="is not that of uPlot"):
        pages.build_page()


@pytest.mark.parametrize(
    ("module", "unwanted"), [("report", {"grpc", "ray", "redis", "aiohttp"}), ("server", {"numba", "ray", "redis"})]
)
def test_the_report_needs_no_platform_and_the_server_no_engine(module, unwanted):
    code = f"import sys, feedertwin_services.console.{module}; print(*sys.modules)"
    loaded = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True, check=True).stdout.split()
    assert not unwanted & set(loaded)
