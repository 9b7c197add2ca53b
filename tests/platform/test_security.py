from dataclasses import replace
from pathlib import Path

import grpc
import pytest
from grpc_health.v1 import health_pb2, health_pb2_grpc

from feedertwin.api.v1 import monitor_service_pb2 as monitor
from feedertwin.errors import InputError
from feedertwin.simulation.published import ieee13
from feedertwin_services.runtime.connect import connect
from feedertwin_services.runtime.settings import SERVICES, Settings
from outside import certificates
from rigs import Rig, code_of, refused, settings_in

TOKENS = {role: f"{role}-0123456789abcdef" for role in ("read", "telemetry", "admin")}
ADMIN = {
    "CreateFeeder",
    "UpdateFeeder",
    "DeleteFeeder",
    "UploadDemand",
    "DeleteDemand",
    "UpdatePointMap",
    "ClearReadings",
}
TELEMETRY = {"Publish", "StreamMeasurements", "ChangeSettings"}


def secured(folder, **changes):
    keys = certificates(folder / "keys", "server", "client")
    files = {"tls_cert_file": "server.pem", "tls_key_file": "server.key", "ca_file": "ca.pem"}
    files |= {"tls_client_ca_file": "ca.pem", "client_cert_file": "client.pem", "client_key_file": "client.key"}
    return settings_in(folder, **{name: str(keys / file) for name, file in files.items()} | changes)


@pytest.fixture(scope="module")
def guarded(running, tmp_path_factory):
    """All five services again, with mutual TLS and tokens, beside the shared platform's store and workers."""
    folder = tmp_path_factory.mktemp("guarded")
    (folder / "tokens").write_text(f"# the desk\nread:{TOKENS['read']}\r\n\ntelemetry: {TOKENS['telemetry']}\n")
    given = {"tokens_file": str(folder / "tokens"), "tokens": f"admin:{TOKENS['admin']}", "token": TOKENS["admin"]}
    with Rig(secured(folder, data_dir=running.settings.data_dir, log_level="debug", **given), SERVICES) as rig:
        yield rig
    assert "0123456789abcdef" not in (folder / "log").read_text()


def outcome(client, service, method):
    """The status of a call with an empty request."""
    call = getattr(getattr(client, service), method.name)
    request = method.input_type._concrete_class()
    try:
        response = call(iter([request]) if method.client_streaming else request, timeout=30)
        if method.server_streaming:
            response.initial_metadata()
            if method.client_streaming or not response.is_active() or not method.name.startswith("Watch"):
                next(response)
            response.cancel()
    except grpc.RpcError as error:
        return code_of(error)
    return "OK"


@pytest.mark.parametrize("service", SERVICES)
def test_every_method_needs_its_role(guarded, service):
    module = __import__(f"feedertwin.api.v1.{service}_service_pb2", fromlist=["DESCRIPTOR"])
    (described,) = module.DESCRIPTOR.services_by_name.values()
    for method in described.methods:
        needed = 2 if method.name in ADMIN else int(method.name in TELEMETRY)
        for rank, token in enumerate(TOKENS.values()):
            code = outcome(guarded.client.with_token(token), service, method)
            assert (code == "PERMISSION_DENIED") == (rank < needed), (method.name, rank, code)
            assert code in ("OK", "INVALID_ARGUMENT", "PERMISSION_DENIED"), method.name
        for token in (None, TOKENS["admin"][:-1]) if not method.name.startswith("Watch") else ():
            assert outcome(guarded.client.with_token(token), service, method) == "UNAUTHENTICATED", method.name


def test_watching_needs_a_token(guarded):
    for watch in ("watch_snapshots", "watch_events"):
        with refused("UNAUTHENTICATED", "Bearer"):
            next(getattr(guarded.client.with_token(None), watch)())


def test_only_a_client_with_a_trusted_certificate_gets_in(guarded, tmp_path):
    settings, strange = guarded.settings, certificates(tmp_path, "client")
    guarded.client.create_feeder("a", ieee13())
    guarded.client.delete_feeder("a")
    for wrong in (
        Settings(monitor_port=settings.monitor_port, token=settings.token),
        replace(settings, client_cert_file="", client_key_file=""),
        replace(settings, client_cert_file=str(strange / "client.pem"), client_key_file=str(strange / "client.key")),
        replace(settings, ca_file=str(strange / "ca.pem")),
    ):
        with connect(wrong) as client, refused("UNAVAILABLE"):
            client.monitor.GetFleetSummary(monitor.GetFleetSummaryRequest())


def test_tls_alone_serves_any_client_and_health_needs_no_token(tmp_path):
    settings = secured(tmp_path, tls_client_ca_file="", tokens=f"read:{TOKENS['read']}")
    credentials = grpc.ssl_channel_credentials(Path(settings.ca_file).read_bytes())
    with (
        Rig(settings, ["observability"]),
        grpc.secure_channel(settings.address("observability"), credentials) as channel,
    ):
        assert health_pb2_grpc.HealthStub(channel).Check(health_pb2.HealthCheckRequest(), timeout=30).status


def test_unusable_credentials_are_refused_before_anything_starts(tmp_path):
    settings = secured(tmp_path)
    (tmp_path / "empty").write_text("# nobody\n")
    for changes, text in (
        ({"tokens": "admin:short"}, "token 1 must be"),
        ({"tokens": f"root:{TOKENS['admin']}"}, "token 1 must be"),
        ({"tokens_file": str(tmp_path / "empty")}, "none is given"),
        ({"tls_key_file": settings.client_key_file}, "matching"),
        ({"tls_cert_file": str(tmp_path / "none")}, "cannot be read"),
    ):
        with pytest.raises(InputError, match=text) as caught, Rig(replace(settings, **changes)):
            pass
        assert "short" not in str(caught.value).replace("tokens", "")
    assert not Path(settings.log_file).exists()
