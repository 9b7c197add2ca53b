"""The production overlay, rehearsed on loopback with its TLS, tokens, outside Redis and outside Ray."""

import json
import re
import shutil
import socket
import ssl
import tempfile
from pathlib import Path
from urllib.parse import urlencode

import grpc
import pytest
import yaml

from deploy.rehearsal import APIS, Rehearsal, get
from deploy.tools import ROOT, container, run, write_rules
from feedertwin.api.client import ServiceError
from feedertwin.api.v1.results_pb2 import STATUS_CONVERGED
from feedertwin.api.v1.topology_service_pb2 import RunWhatIfRequest
from feedertwin.monitoring.estimator import Estimator
from feedertwin.simulation.metering import meter_plan
from feedertwin.simulation.published import ieee13
from feedertwin.simulation.telemetry import Simulator
from feedertwin_services.runtime.connect import connect
from feedertwin_services.runtime.settings import Settings
from outside import tool

pytestmark = pytest.mark.timeout(600)


@pytest.fixture(scope="module")
def cluster():
    # Redis's socket needs a shorter path than pytest gives.
    with tempfile.TemporaryDirectory(dir="/tmp") as folder, Rehearsal("k8s/production", Path(folder)) as cluster:
        cluster.start()
        for name in APIS:
            cluster.wait(lambda name=name: get(cluster.port(name, "metrics"), "/readyz"))
        cluster.wait(lambda: "feedertwin_workers 1" in get(cluster.port("monitor", "metrics"), "/metrics"))
        yield cluster


def client_variables(cluster, role):
    """A client goes the way that the console is told to."""
    tokens = dict(line.split(":") for line in cluster.data("Secret", "api")["tokens"].split())
    variables = {name: cluster.local("console", value) for name, value in cluster.environment("console").items()}
    return variables | {"FEEDERTWIN_TOKEN": tokens[role]}


@pytest.fixture(scope="module")
def client(cluster):
    with connect(Settings.load(environment=client_variables(cluster, "admin"))) as client:
        yield client


@pytest.fixture(scope="module")
def scan(client):
    feeder = ieee13()
    meters = meter_plan(feeder)
    scan = Simulator(feeder, meters, seed=1).draw().scan
    client.create_feeder("ieee13", feeder)
    client.set_points("ieee13", meters)
    client.publish("ieee13", scan)
    client.estimate("ieee13")
    return scan


@pytest.mark.parametrize("name", [*APIS, "console"])
def test_settings_are_known_and_guard_the_service(cluster, name):
    variables = cluster.environment(name)
    settings = Settings.load(environment=variables)
    settings.check_exposure()
    assert not settings.on_loopback
    assert not settings.insecure
    assert {v for v in variables if v.startswith("FEEDERTWIN_")} <= {f"FEEDERTWIN_{n.upper()}" for n in vars(settings)}


@pytest.mark.parametrize("name", APIS)
def test_probes_pass(cluster, name):
    for kind in ("startupProbe", "readinessProbe", "livenessProbe"):
        probe = container(cluster.pods[name])[kind]["httpGet"]
        assert get(cluster.port(name, probe["port"]), probe["path"]) == "ok\n"


def test_redis_is_ready_and_demands_its_password(cluster):
    _, *arguments = container(cluster.pods["redis"])["readinessProbe"]["exec"]["command"]
    command = ["redis-cli", *(cluster.local("redis", argument) for argument in arguments)]
    assert run(*command, env=cluster.environment("redis")) == "PONG\n"
    assert "NOAUTH" in run(*command, env={}, status=1)


def test_console_answers_its_probe_with_the_services_certificate(cluster):
    probe = container(cluster.pods["console"])["readinessProbe"]["httpGet"]
    assert probe["scheme"] == "HTTPS"
    context = ssl.create_default_context(cadata=cluster.data("Secret", "authority")["ca.crt"])
    plain = cluster.wait(lambda: socket.create_connection(("127.0.0.1", cluster.port("console", probe["port"])), 10))
    with plain, context.wrap_socket(plain, server_hostname="console.feedertwin.svc") as secure:
        secure.sendall(f"GET {probe['path']} HTTP/1.1\r\nHost: console\r\nConnection: close\r\n\r\n".encode())
        assert secure.recv(100).split()[1] == b"200"


def test_a_scan_is_estimated_as_by_the_library(client, scan):
    snapshot = client.snapshot("ieee13")
    assert snapshot.summary.status == STATUS_CONVERGED
    assert list(snapshot.voltages.v_pu) == pytest.approx(Estimator(ieee13()).estimate(scan).voltages.v_pu, abs=1e-4)


def test_a_study_runs_on_the_outside_ray(client, scan):
    assert client.topology.RunWhatIf(RunWhatIfRequest(feeder_id="ieee13")).before.converged


def test_the_read_token_changes_nothing(cluster, client, scan):
    reader = client.with_token(client_variables(cluster, "read")["FEEDERTWIN_TOKEN"])
    with pytest.raises(ServiceError) as refusal:
        reader.delete_feeder("ieee13")
    assert refusal.value.code == grpc.StatusCode.PERMISSION_DENIED
    assert reader.snapshot("ieee13").summary.feeder_id == "ieee13"


def test_node_client_sees_the_undeclared_generator(cluster, client, tmp_path):
    example = shutil.copytree(ROOT / "examples/node", tmp_path / "examples/node", ignore=lambda *_: ["node_modules"])
    shutil.copytree(ROOT / "proto", tmp_path / "proto")
    run("npm", "install", "--prefer-offline", "--ignore-scripts", "--no-audit", "--no-fund", cwd=example)
    run("feedertwin", "example", tmp_path, "--nodes", "30")
    command = ("node", example / "client.js", "ieee13.json", "measurements.csv")
    options = {"cwd": tmp_path, "env": client_variables(cluster, "admin")}

    lines = [json.loads(line) for line in run(*command, **options).splitlines()]
    assert [line["status"] for line in lines] == ["STATUS_CONVERGED"] * 6
    assert "generator.dg2" in lines[4]["findings"]
    assert lines[0]["findings"] == []
    assert lines[-1]["min_v_pu"] == client.snapshot("node-example").summary.extremes.min_v_pu
    assert "ALREADY_EXISTS" in run(*command, status=1, **options)


def test_prometheus_has_every_series_that_the_dashboard_and_the_rules_name(cluster, client, scan, tmp_path):
    rules = write_rules(tmp_path)
    configuration = yaml.safe_load((ROOT / "docker/prometheus.yaml").read_text())
    configuration |= {"global": {"scrape_interval": "1s"}, "rule_files": ["alerts.yaml"]}
    for group in configuration["scrape_configs"][0]["static_configs"]:
        port = cluster.ports[int(group["targets"][0].partition(":")[2])]
        assert port == cluster.port(group["labels"]["service"], "metrics")
        group["targets"] = [f"127.0.0.1:{port}"]
    (tmp_path / "prometheus.yaml").write_text(yaml.safe_dump(configuration))
    flags = [f"--config.file={tmp_path}/prometheus.yaml", f"--storage.tsdb.path={tmp_path}/data"]
    cluster.spawn(
        "prometheus", [tool("prometheus"), *flags, f"--web.listen-address=127.0.0.1:{cluster.ports[9090]}"], {}
    )

    def query(expression):
        return json.loads(get(cluster.ports[9090], f"/api/v1/query?{urlencode({'query': expression})}"))["data"][
            "result"
        ]

    cluster.wait(lambda: len(query("count_over_time(feedertwin_healthy[1m]) > 1")) == len(APIS))
    assert query('feedertwin_feeder_converged{feeder="ieee13"} == 1')
    panels = json.loads((ROOT / "k8s/monitoring/dashboard.json").read_text())["panels"]
    drawn = [
        target["expr"].replace("$__rate_interval", "1m") for panel in panels for target in panel.get("targets", ())
    ]
    assert [expression for expression in drawn if not query(expression)] == []
    for expression in (rule["expr"] for rule in rules):
        for name, matchers in re.findall(r"\b(up|feedertwin_\w+)(?:\{(.*?)\})?", expression):
            # No call has failed here, so those codes have no series yet.
            for label, values in re.findall(r'(\w+)=~?"(.*?)"', matchers):
                known = {series["metric"][label] for series in query(name)}
                assert set(values.split("|")) <= (grpc.StatusCode.__members__.keys() if label == "code" else known)
            assert query(name), name


def test_services_end_within_their_grace_period_and_log_no_secret(cluster):
    names = [*APIS, "console"]
    secrets = [line.partition(":")[2] for line in cluster.data("Secret", "api")["tokens"].split()]
    secrets += [cluster.data("Secret", "redis")["password"], cluster.data("Secret", "ray")["auth_token"]]
    for name in names:
        cluster.processes[name].terminate()
    for name in names:
        assert cluster.processes[name].wait(cluster.pods[name]["spec"]["terminationGracePeriodSeconds"] - 5) == 0
        log = (cluster.folder / f"{name}.log").read_text()
        assert not any(secret in log for secret in secrets)
