"""Who may call what."""

import hmac
import re
from enum import IntEnum
from hashlib import sha256

import grpc

from feedertwin.errors import InputError
from feedertwin_services.runtime.failures import CallError
from feedertwin_services.runtime.settings import Settings

_SHORTEST_TOKEN = 16


class Role(IntEnum):
    """Each may do all that those before it may."""

    ANYONE = 0
    READ = 1
    TELEMETRY = 2
    ADMIN = 3


class Tokens:
    def __init__(self, settings: Settings) -> None:
        text = (settings.read("tokens_file") or b"").decode("utf-8-sig", errors="replace")
        lines = [line for line in text.splitlines() if not line.lstrip().startswith("#")]
        entries = [entry.strip() for entry in (*settings.tokens.split(","), *lines) if entry.strip()]
        if not entries and (settings.tokens or settings.tokens_file):
            raise InputError("tokens are asked for, but none is given; write one ROLE:TOKEN on each line")
        self._roles: list[tuple[bytes, Role]] = []
        for number, entry in enumerate(entries, 1):
            found = re.fullmatch(rf"(read|telemetry|admin) *: *([!-~]{{{_SHORTEST_TOKEN},}})", entry)
            if found is None:
                raise InputError(
                    f"token {number} must be read:, telemetry: or admin: and then {_SHORTEST_TOKEN} or more ASCII"
                    " characters without spaces"
                )
            self._roles.append((sha256(found[2].encode()).digest(), Role[found[1].upper()]))

    def check(self, authorization: str, needed: Role) -> None:
        """Without any token configured, every caller that got through TLS is an admin."""
        if not self._roles or needed == Role.ANYONE:
            return
        scheme, _, token = authorization.partition(" ")
        digest = sha256(token.strip().encode(errors="replace")).digest()
        roles = [role for known, role in self._roles if hmac.compare_digest(known, digest)]
        if scheme.lower() != "bearer" or not roles:
            message = "send a valid token, as the metadata `authorization: Bearer TOKEN`"
            raise CallError(grpc.StatusCode.UNAUTHENTICATED, message)
        if max(roles) < needed:
            message = f"this call needs the {needed.name.lower()} role, and the token has {max(roles).name.lower()}"
            raise CallError(grpc.StatusCode.PERMISSION_DENIED, message)


def server_credentials(settings: Settings) -> grpc.ServerCredentials | None:
    key, chain = settings.read("tls_key_file"), settings.read("tls_cert_file")
    if key is None or chain is None:
        return None
    clients = settings.read("tls_client_ca_file")
    return grpc.ssl_server_credentials([(key, chain)], clients, require_client_auth=clients is not None)
