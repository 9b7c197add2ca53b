"""The verbs that work on a platform, and the example ADMS client."""

import json
import re
import subprocess
import sys
import zipfile
from dataclasses import fields
from pathlib import Path

import pytest

from damage import flipped
from feedertwin.api.v1.demand_service_pb2 import GetDemandReportRequest
from feedertwin.api.v1.monitor_service_pb2 import GetPointMapRequest
from feedertwin_services.cli import main
from rigs import Site, settings_in


@pytest.fixture
def command(rig, tmp_path, monkeypatch, capsys):
    """Runs a command among the example files, and gives its output."""
    for field in fields(rig.settings):
        if field.name.endswith("_port") or field.name == "data_dir":
            monkeypatch.setenv(f"FEEDERTWIN_{field.name.upper()}", str(getattr(rig.settings, field.name)))
    monkeypatch.chdir(tmp_path)

    def run(line, status=0):
        assert main(line.split()) == status, capsys.readouterr()
        return "".join(capsys.readouterr())

    run("example .")
    return run


def test_a_feeder_is_loaded_replayed_and_watched(command):
    assert "model version 1" in command("load ieee13.json --id a --simulated")
    assert "--update" in command("load ieee13.json --id a", status=2)
    assert "model version 2" in command("load ieee13.json --id a --update")
    for _ in range(2):
        assert len(re.findall(r"2026-03-10T18:\d\d:00Z  a  converged", command("replay a measurements.csv"))) == 6
    summary = json.loads(command("watch a --count 1 --json"))
    assert (summary["scan_time"], summary["simulated"]) == ("2026-03-10T18:25:00Z", True)
    assert "a  raised" in command("watch a --events --after 0 --count 1")
    assert "there is no feeder 'b'" in command("watch b --events", status=2)


def test_a_replay_does_not_touch_a_live_feeder(command):
    command("load ieee13.json --id a")
    assert "is live" in command("replay a measurements.csv", status=2)


def test_a_platform_that_is_not_there_gets_one_message(command, tmp_path):
    free = settings_in(tmp_path).topology_port
    assert "is `feedertwin serve` running?" in command(f"load ieee13.json --topology-port {free}", status=1)


def test_a_backup_moves_everything_to_another_store_and_back(rig, client, command, tmp_path):
    demand = "--customers customers.csv --curves curves.csv"
    assert "--time-zone" in command(f"load ieee13.json --id a {demand}", status=2)
    command(f"load ieee13.json --id a --simulated --time-zone UTC {demand} --points measurements.csv")
    command("load ieee13.json --id a --update --time-zone America/Lima")
    command("replay a measurements.csv")
    client.change_settings("a", {"line.671692": 1})

    def everything():
        snapshot = client.estimate("a")
        return (
            *(client.get_model("a", version=version) for version in (1, 2)),
            client.monitor.GetPointMap(GetPointMapRequest(feeder_id="a")),
            client.demand.GetDemandReport(GetDemandReportRequest(feeder_id="a")),
            *(snapshot.settings, sorted(snapshot.residuals.value), snapshot.summary.alarms),
            [summary.sequence for summary in rig.store.results.trend("a")],
            rig.store.events.after(0, 0.01),
        )

    before = everything()
    assert "saved 1 feeder" in command("backup one.zip")
    command(f"restore one.zip --data-dir {tmp_path / 'other'}")
    command(f"backup two.zip --data-dir {tmp_path / 'other'}")
    client.delete_feeder("a")
    site = Site(client)
    assert "--replace" in command("restore two.zip", status=2)
    assert [summary.feeder_id for summary in client.fleet()] == [site.id]
    command("restore two.zip --replace")
    assert [summary.feeder_id for summary in client.fleet()] == ["a"]
    assert everything() == before


def test_a_damaged_or_newer_backup_changes_nothing(client, command, tmp_path):
    site = Site(client)
    command("backup good.zip")
    data = (tmp_path / "good.zip").read_bytes()
    (tmp_path / "cut.zip").write_bytes(data[: len(data) // 2])
    with zipfile.ZipFile(tmp_path / "good.zip") as archive:
        model = archive.getinfo("feeders/0/config/model")
    (tmp_path / "flipped.zip").write_bytes(flipped(data, model.header_offset + model.compress_size // 2))
    with zipfile.ZipFile(tmp_path / "newer.zip", "w") as archive:
        archive.writestr("manifest.json", '{"format_version": 2}')
    for name, text in (("cut", "damaged"), ("flipped", "damaged"), ("newer", "has format 2"), ("no", "cannot be read")):
        assert text in command(f"restore {name}.zip --replace", status=2)
    assert "holds no store" in command("backup x.zip --data-dir nowhere", status=2)
    assert client.get_model(site.id) == site.feeder


def test_the_example_adms_client_hears_of_the_undeclared_generator(rig):
    script = Path(__file__).parents[2] / "examples" / "adms_client.py"
    where = [f"--{service}={rig.settings.address(service)}" for service in ("topology", "monitor")]
    done = subprocess.run([sys.executable, script, *where], capture_output=True, text=True, check=False)
    assert (done.returncode, done.stderr) == (0, "")
    assert re.search("TRANSITION_RAISED: .*dg1", done.stdout)
    assert rig.client.fleet() == []


def test_a_port_or_a_data_folder_in_use_is_named(rig, command):
    for words, text in (([], "another platform is running on"), (["monitor"], "(--monitor-port)")):
        line = [sys.executable, "-m", "feedertwin_services", "serve", *words]
        done = subprocess.run(line, capture_output=True, text=True, check=False, timeout=120)
        assert (done.returncode, done.stderr.count("\n")) == (2, 1)
        assert text in done.stderr
