"""The rules that need no process: settings, spreading, debouncing and the choice of readings."""

import argparse
import itertools
import json
import logging
import random

import numpy as np
import pytest

from feedertwin.api.telemetry import to_point
from feedertwin.api.v1 import results_pb2 as results
from feedertwin.diagnosis.violations import Violations
from feedertwin.errors import InputError
from feedertwin.estimation.telemetry import Meter
from feedertwin.network.network import Network
from feedertwin.simulation.published import ieee13
from feedertwin_services.engine import alarms
from feedertwin_services.engine.spreading import spread
from feedertwin_services.engine.telemetry import Telemetry
from feedertwin_services.runtime.logs import JsonFormatter
from feedertwin_services.runtime.settings import Settings, add_settings
from feedertwin_services.runtime.store.readings import RECORD


def test_a_flag_overrides_a_variable_which_overrides_the_default():
    parser = argparse.ArgumentParser()
    add_settings(parser)
    environment = {"FEEDERTWIN_MONITOR_PORT": "1", "FEEDERTWIN_DEMAND_PORT": "2", "FEEDERTWIN_INSECURE": "True"}
    settings = Settings.load(parser.parse_args(["--monitor-port", "3"]), environment)
    assert (settings.monitor_port, settings.demand_port, settings.topology_port, settings.insecure) == (
        3,
        2,
        50051,
        True,
    )
    assert Settings.from_json(settings.to_json()) == settings
    assert "--redis-password" not in parser.format_help()


@pytest.mark.parametrize(
    ("name", "value", "text"),
    [
        ("MONITOR_PORT", "tcp://10.0.0.1:50054", "FEEDERTWIN_MONITOR_PORT must be a whole number"),
        ("MONITOR_PORT", "70000", "--monitor-port must be from 1 to 65535"),
        ("STALE_AFTER_S", "nan", "--stale-after-s must be"),
        ("INSECURE", "perhaps", "true or false"),
        ("TLS_CERT_FILE", "cert.pem", "go together"),
    ],
)
def test_a_bad_setting_is_named(name, value, text):
    with pytest.raises(InputError, match=text):
        Settings.load(environment={f"FEEDERTWIN_{name}": value})


def test_listening_beyond_loopback_needs_tls_and_credentials_or_the_flag():
    tls = {"tls_cert_file": "c", "tls_key_file": "k"}
    for host in ("0.0.0.0", "::", "twin.example"):
        for weak in ({}, tls, {"tokens": "t"}):
            with pytest.raises(InputError, match="--insecure"):
                Settings(host=host, **weak).check_exposure()
        for strong in ({"insecure": True}, tls | {"tokens": "t"}, tls | {"tls_client_ca_file": "a"}):
            Settings(host=host, **strong).check_exposure()
    assert all(Settings(host=host).on_loopback for host in ("127.0.0.2", "::1", "localhost"))


def test_secrets_stay_out_of_logs_and_reprs():
    settings = Settings(redis_url="redis://:in%2Furl@localhost", redis_password='a"quote', tokens="admin:sesame")
    line = JsonFormatter("x", settings).format(logging.makeLogRecord({"msg": 'in/url, a"quote', "cause": "in%2Furl"}))
    assert (json.loads(line)["message"], json.loads(line)["cause"]) == ("***, ***", "***")
    assert not any(secret in repr(settings) for secret in ("in%2Furl", "quote", "sesame"))


def loads(costs, owners, workers):
    return [sum(cost for feeder, cost in costs.items() if owners[feeder] == worker) for worker in workers]


@pytest.mark.parametrize("seed", range(30))
def test_spreading_is_near_the_best_and_then_stays_put(seed):
    rng = random.Random(seed)
    costs, workers = {f"f{k}": rng.lognormvariate(0, 1) for k in range(7)}, ["a", "b", "c"]
    owners = spread(costs, workers, {})
    choices = (dict(zip(costs, choice, strict=True)) for choice in itertools.product(workers, repeat=len(costs)))
    assert max(loads(costs, owners, workers)) <= 4 / 3 * min(max(loads(costs, c, workers)) for c in choices)
    assert spread(costs, workers, owners) == {}


def test_a_lost_workers_successor_takes_the_feeders_that_were_not_yet_rebuilt():
    costs = {f"f{k}": 1.0 + k % 7 / 100 for k in range(200)}
    owners = spread(costs, ["a", "b"], {})
    orphans = spread(costs, ["b"], owners)
    moves = spread(costs, ["b", "c"], owners | orphans, unbuilt=orphans)
    assert len(moves) == pytest.approx(100, abs=1)
    assert len(moves.keys() - orphans.keys()) <= 1


def test_few_feeders_move_when_a_worker_comes_or_goes():
    costs = {f"f{k}": 1.0 for k in range(300)}
    owners = spread(costs, ["a", "b"], {})
    moves = spread(costs, ["a", "b", "c"], owners)
    assert (len(moves), set(moves.values())) == (100, {"c"})
    owners |= moves
    assert spread(costs, ["b", "c"], owners).keys() == {feeder for feeder in costs if owners[feeder] == "a"}
    costs["f0"] = 1000.0
    owners |= spread(costs, ["a", "b", "c"], owners)
    assert sorted(loads(costs, owners, "abc")) == [149, 150, 1000]


def run_scans(scans):
    """Each scan's transitions. A scan is its conditions, or None if it diverged."""
    debouncer, standing, told = alarms.Debouncer(2, 3), [], []
    for present in scans:
        summary = results.Summary(status="STATUS_DIVERGED" if present is None else "STATUS_CONVERGED")
        conditions = present(standing) if callable(present) else present or []
        told.append([event.transition for event in debouncer.step(standing, conditions, summary)])
        standing = summary.alarms
    return told


def blaming(subject, *others):
    return list(alarms.finding_alarms([results.Finding(kind=1, subject=subject, alternatives=others)]))


def test_causes_that_cannot_be_told_apart_are_one_alarm():
    assert run_scans([blaming(*"ab"), blaming(*"ba")] * 3) == [[], [1], [], [], [], []]


def test_scans_that_diverge_do_not_clear_an_alarm():
    assert run_scans([blaming("a"), blaming("a"), *[None] * 4, [], [], []]) == [[], [1], *[[]] * 6, [2]]


def test_a_voltage_on_its_limit_neither_raises_nor_clears():
    def violation(probability):
        row = "undervoltage", "bus.a", "a", 0.94, 0.95, 0.01, probability
        return lambda standing: alarms.violation_alarms(Violations(*(np.array([cell]) for cell in row)), standing)

    told = run_scans(map(violation, [0.6, 0.6, 0.6, 0.95, 0.95, 0.3, 0.3, 0.3, 0.06, 0.06, 0.06]))
    assert {scan: changes for scan, changes in enumerate(told) if changes} == {4: [1], 10: [2]}


def test_only_angles_of_one_moment_are_used_together():
    meters = [Meter(bus, "v_angle", f"bus.{bus}", "a") for bus in ("632", "671", "675")]
    telemetry = Telemetry(Network(ieee13()), [to_point(meter) for meter in meters], 300)
    records = b"".join(RECORD.pack(time, 5.0, 0.1, 1.0, time) for time in (1e9, 1e9 - 1, 1e9))
    selection = telemetry.select(records, [], simulated=False)
    assert ([meter.id for meter in selection.scan.meters], selection.expired) == (["632", "675"], 1)
