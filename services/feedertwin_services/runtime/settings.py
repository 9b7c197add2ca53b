"""Every setting of the platform. `some_name` is the flag --some-name and the variable FEEDERTWIN_SOME_NAME."""

import argparse
import ipaddress
import json
import math
import os
from collections.abc import Iterable, Mapping
from dataclasses import Field, asdict, dataclass, field, fields
from pathlib import Path
from typing import Any, TypeVar

from feedertwin.errors import InputError

SERVICES = ("topology", "demand", "load_estimator", "monitor", "observability")
_T = TypeVar("_T")
_BOOLEANS = {"1": True, "true": True, "yes": True, "0": False, "false": False, "no": False}


def _setting(default: _T, group: str, purpose: str, low: float = 0, high: float = math.inf) -> _T:
    return field(default=default, metadata={"group": group, "help": purpose, "span": (low, high)})


def _port(default: int, group: str, purpose: str) -> int:
    return _setting(default, group, purpose, int(group == "ports"), 65535)


def _secret(group: str, purpose: str) -> str:
    """A secret has no flag, because every user of a machine can read a command line."""
    return field(default="", repr=False, metadata={"group": group, "help": purpose, "secret": True})


def _default_data_dir() -> str:
    return str(Path(os.environ.get("XDG_DATA_HOME") or Path.home() / ".local" / "share", "feedertwin"))


@dataclass(frozen=True, kw_only=True)
class Settings:
    host: str = _setting("127.0.0.1", "ports", "the address that the services listen on")
    topology_port: int = _port(50051, "ports", "TopologyService's port")
    demand_port: int = _port(50052, "ports", "DemandService's port")
    load_estimator_port: int = _port(50053, "ports", "LoadEstimatorService's port")
    monitor_port: int = _port(50054, "ports", "MonitorService's port")
    observability_port: int = _port(50055, "ports", "ObservabilityService's port")

    console_port: int = _port(8080, "web", "the console's port; 0 for no console")
    topology_metrics_port: int = _port(9051, "web", "port of /metrics, /healthz and /readyz; 0 for none")
    demand_metrics_port: int = _port(9052, "web", "likewise")
    load_estimator_metrics_port: int = _port(9053, "web", "likewise")
    monitor_metrics_port: int = _port(9054, "web", "likewise")
    observability_metrics_port: int = _port(9055, "web", "likewise")
    metrics_feeder_limit: int = _setting(200, "web", "how many feeders get series of their own in /metrics")

    data_dir: str = _setting("", "store", "the embedded store's folder (~/.local/share/feedertwin)")
    redis_url: str = field(
        default="", repr=False, metadata={"group": "store", "help": "an outside Redis: redis://, rediss:// or unix://"}
    )
    redis_password: str = _secret("store", "its password")
    redis_ca_file: str = _setting("", "store", "the authority that signed its certificate")

    ray_address: str = _setting("", "engine", "an outside Ray cluster: HOST:PORT from one of its nodes, or ray://…")
    workers: int = _setting(0, "engine", "estimating actors on each Ray node; 0 for one a CPU, up to 8 if embedded")
    reading_max_age_s: float = _setting(300.0, "engine", "the age at which a reading expires", 1e-3)
    stale_after_s: float = _setting(60.0, "engine", "the age at which a snapshot is stale", 1e-3)
    clock_skew_s: float = _setting(30.0, "engine", "how far in the future a reading may be dated")
    raise_after_scans: int = _setting(2, "engine", "scans in a row that raise an alarm", 1)
    clear_after_scans: int = _setting(3, "engine", "scans in a row that clear an alarm", 1)
    allocation_interval_s: float = _setting(60.0, "engine", "how long a load allocation counts as the latest")
    kept_models: int = _setting(10, "engine", "versions of each model that are kept", 1)
    kept_events: int = _setting(100_000, "engine", "events that are kept", 1)
    kept_summaries: int = _setting(120, "engine", "summaries in each feeder's trend", 1)

    tls_cert_file: str = _setting("", "security", "the services' certificate chain, in PEM")
    tls_key_file: str = _setting("", "security", "its private key")
    tls_client_ca_file: str = _setting("", "security", "demand client certificates signed by this authority")
    tokens: str = _secret("security", "ROLE:TOKEN pairs, separated by commas; the roles are read, telemetry and admin")
    tokens_file: str = _setting("", "security", "a file with one ROLE:TOKEN on each line")
    insecure: bool = _setting(False, "security", "allow listening beyond loopback without TLS and credentials")

    max_message_mb: int = _setting(64, "limits", "the largest request, in MiB", 1, 2000)
    max_model_elements: int = _setting(300_000, "limits", "elements in one model", 1)
    max_feeders: int = _setting(20_000, "limits", "feeders in all", 1)
    max_points: int = _setting(100_000, "limits", "points of one feeder, and readings in one batch", 1)
    max_customers: int = _setting(1_000_000, "limits", "customers of one feeder", 1)
    max_streams: int = _setting(100, "limits", "open streams on one service process", 1)
    max_studies: int = _setting(2, "limits", "studies that run at once", 1)
    study_timeout_s: float = _setting(120.0, "limits", "the longest that a study may take", 1e-3)

    topology_address: str = _setting("", "client", "HOST:PORT of TopologyService, if not --host and its port")
    demand_address: str = _setting("", "client", "likewise")
    load_estimator_address: str = _setting("", "client", "likewise")
    monitor_address: str = _setting("", "client", "likewise")
    observability_address: str = _setting("", "client", "likewise")
    token: str = _secret("client", "the token to call with")
    tls: bool = _setting(False, "client", "call with TLS, trusting the usual authorities; --ca-file implies it")
    ca_file: str = _setting("", "client", "the authority that signed the services' certificate")
    client_cert_file: str = _setting("", "client", "the certificate to call with")
    client_key_file: str = _setting("", "client", "its private key")

    log_level: str = _setting("info", "logs", "debug, info, warning or error")
    log_file: str = _setting("", "logs", "append the logs here, instead of to standard error")

    def __post_init__(self) -> None:
        for setting in fields(self):
            value, (low, high) = getattr(self, setting.name), setting.metadata.get("span", (0, 0))
            if setting.type in (int, float) and not (low <= value <= high and math.isfinite(value)):
                span = f"{low:g} or more" if high == math.inf else f"from {low:g} to {high:g}"
                raise InputError(f"{flag(setting.name)} must be {span}, not {value}")
        if self.log_level not in ("debug", "info", "warning", "error"):
            raise InputError(f"--log-level must be debug, info, warning or error, not {self.log_level!r}")
        for pair in (("tls_cert_file", "tls_key_file"), ("client_cert_file", "client_key_file")):
            if bool(getattr(self, pair[0])) != bool(getattr(self, pair[1])):
                raise InputError(f"{flag(pair[0])} and {flag(pair[1])} go together")
        if self.tls_client_ca_file and not self.tls_cert_file:
            raise InputError("--tls-client-ca-file needs --tls-cert-file")
        object.__setattr__(self, "data_dir", self.data_dir or _default_data_dir())
        for name, value in vars(self).items():
            if value and name.endswith(("_dir", "_file")):
                object.__setattr__(self, name, str(Path(value).expanduser().absolute()))

    @classmethod
    def load(
        cls, args: argparse.Namespace | None = None, environment: Mapping[str, str] = os.environ, **defaults: Any
    ) -> "Settings":
        """A flag overrides a variable, which overrides `defaults`."""
        for setting in fields(cls):
            variable = f"FEEDERTWIN_{setting.name.upper()}"
            if (given := getattr(args, setting.name, None)) is not None:
                defaults[setting.name] = given
            elif environment.get(variable):
                defaults[setting.name] = _parse(setting, variable, environment[variable])
        return cls(**defaults)

    def to_json(self) -> str:
        return json.dumps(asdict(self))

    @classmethod
    def from_json(cls, text: str) -> "Settings":
        return cls(**json.loads(text))

    def port(self, service: str) -> int:
        return int(getattr(self, f"{service}_port"))

    def metrics_port(self, service: str) -> int:
        return int(getattr(self, f"{service}_metrics_port"))

    def address(self, service: str) -> str:
        """Where a client finds a service."""
        return getattr(self, f"{service}_address") or host_port(self.reachable_host, self.port(service))

    @property
    def reachable_host(self) -> str:
        return {"0.0.0.0": "127.0.0.1", "::": "::1"}.get(self.host, self.host)

    @property
    def on_loopback(self) -> bool:
        return is_loopback(self.host)

    @property
    def console_url(self) -> str:
        return f"http{'s' * bool(self.tls_cert_file)}://{host_port(self.reachable_host, self.console_port)}"

    def check_exposure(self) -> None:
        """Refuse to listen beyond loopback by accident."""
        guarded = self.tls_cert_file and (self.tokens or self.tokens_file or self.tls_client_ca_file)
        if not (self.on_loopback or guarded or self.insecure):
            raise InputError(
                f"listening on {self.host!r} needs TLS (--tls-cert-file) with tokens (--tokens-file) or client"
                " certificates (--tls-client-ca-file); --insecure does without"
            )

    def read(self, name: str) -> bytes | None:
        """The contents of the file that a setting names, if it names one."""
        path = getattr(self, name)
        try:
            return Path(path).read_bytes() if path else None
        except OSError as error:
            raise InputError(f"{flag(name)}: {path} cannot be read: {error.strerror}") from None


def flag(name: str) -> str:
    return f"--{name.replace('_', '-')}"


def is_loopback(host: str) -> bool:
    try:
        return ipaddress.ip_address(host).is_loopback
    except ValueError:
        return host == "localhost"


def host_port(host: str, port: int) -> str:
    return f"[{host}]:{port}" if ":" in host else f"{host}:{port}"


def add_settings(parser: argparse.ArgumentParser, groups: Iterable[str] | None = None) -> None:
    """Add the flags of these groups: ports, web, store, engine, security, limits, client and logs. By default, all."""
    for group in groups or dict.fromkeys(setting.metadata["group"] for setting in fields(Settings)):
        members = [setting for setting in fields(Settings) if setting.metadata["group"] == group]
        secrets = [f"FEEDERTWIN_{s.name.upper()}: {s.metadata['help']}." for s in members if "secret" in s.metadata]
        section = parser.add_argument_group(group, " ".join(secrets) or None)
        for setting in members:
            purpose = setting.metadata["help"] + (f" ({setting.default})" if setting.default else "")
            if setting.type is bool:
                section.add_argument(flag(setting.name), action="store_true", default=None, help=purpose)
            elif "secret" not in setting.metadata:
                metavar = setting.name.rpartition("_")[2].upper() if setting.type is str else "N"
                section.add_argument(flag(setting.name), type=setting.type, metavar=metavar, help=purpose)


def _parse(setting: Field[Any], variable: str, text: str) -> Any:
    try:
        return _BOOLEANS[text.lower()] if setting.type is bool else setting.type(text)  # type: ignore[operator]
    except (KeyError, ValueError):
        wanted = "true or false" if setting.type is bool else "a whole number" if setting.type is int else "a number"
        raise InputError(f"{variable} must be {wanted}, not {text!r}") from None
