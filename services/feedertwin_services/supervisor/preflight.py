"""What can be found wrong before any process starts, where one clear message still reaches the user."""

import random
import socket
import ssl
from collections.abc import Sequence
from dataclasses import fields, replace
from pathlib import Path

from feedertwin.errors import InputError
from feedertwin_services.runtime.auth import Tokens
from feedertwin_services.runtime.settings import SERVICES, Settings, flag, host_port
from feedertwin_services.supervisor.valkey import is_in_use

_SPARE_PORTS = range(20_000, 32_000)  # under those that the system gives to outgoing connections


def check(settings: Settings, listeners: Sequence[str], *, alone: bool) -> None:
    """If `alone`, no other platform may be using the data folder."""
    if listeners:
        settings.check_exposure()
        Tokens(settings)
        _check_tls(settings)
    if alone and is_in_use(Path(settings.data_dir)):
        raise InputError(f"another platform is running on {settings.data_dir}; stop it, or choose another --data-dir")
    names = [f"{name}_port" for name in listeners] + [f"{name}_metrics_port" for name in listeners if name in SERVICES]
    taken: dict[int, str] = {}
    for name in names:
        port = getattr(settings, name)
        if port and taken.setdefault(port, name) != name:
            raise InputError(f"{flag(taken[port])} and {flag(name)} are both {port}")
        if port and (problem := _cannot_listen(settings.host, port)):
            raise InputError(f"cannot listen on {host_port(settings.host, port)} ({flag(name)}): {problem}")


def with_free_ports(settings: Settings) -> Settings:
    """The same settings on ports that are free just now. A port of 0 stays off."""
    spare = (port for port in random.sample(_SPARE_PORTS, 1000) if not _cannot_listen(settings.host, port))
    names = [setting.name for setting in fields(settings) if setting.name.endswith("_port")]
    return replace(settings, **{name: next(spare) for name in names if getattr(settings, name)})  # type: ignore[arg-type]


def _cannot_listen(host: str, port: int) -> str | None:
    try:
        socket.create_server((host, port), family=socket.AF_INET6 if ":" in host else socket.AF_INET).close()
    except OSError as error:
        return str(error.strerror or error).partition(" (while")[0]
    return None


def _check_tls(settings: Settings) -> None:
    context = ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)
    for name in ("tls_cert_file", "tls_key_file", "tls_client_ca_file"):
        settings.read(name)
    try:
        if settings.tls_cert_file:
            context.load_cert_chain(settings.tls_cert_file, settings.tls_key_file, password="")
    except ssl.SSLError:
        raise InputError("--tls-cert-file and --tls-key-file must be a matching, unencrypted pair in PEM") from None
    try:
        if settings.tls_client_ca_file:
            context.load_verify_locations(settings.tls_client_ca_file)
    except ssl.SSLError:
        raise InputError("--tls-client-ca-file must hold certificates in PEM") from None
