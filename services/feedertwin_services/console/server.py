"""The console's web server. It holds no state and no rights of its own: a browser's token goes on to the services."""

import asyncio
import logging
import ssl
from collections.abc import AsyncIterator
from concurrent.futures import ThreadPoolExecutor
from typing import Any

from aiohttp import web

from feedertwin.api.client import ServiceError, service_errors
from feedertwin.errors import InputError
from feedertwin_services.console.page import build_page
from feedertwin_services.console.plain import dumps
from feedertwin_services.console.queries import QUERIES
from feedertwin_services.runtime.connect import connect
from feedertwin_services.runtime.settings import Settings, host_port, is_loopback

_log = logging.getLogger(__name__)
_STUDIES = "redundancy", "placement", "what_if", "allocation"
_THREADS = 8
_DRAIN_S = 1.0
_LARGEST_REQUEST = 1 << 16
_STATUSES = {
    "INVALID_ARGUMENT": 400,
    "OUT_OF_RANGE": 400,
    "UNAUTHENTICATED": 401,
    "PERMISSION_DENIED": 403,
    "NOT_FOUND": 404,
    "FAILED_PRECONDITION": 409,
    "RESOURCE_EXHAUSTED": 429,
    "UNAVAILABLE": 503,
    "DEADLINE_EXCEEDED": 504,
}
_HEADERS = {"Cache-Control": "no-store", "Referrer-Policy": "no-referrer", "X-Content-Type-Options": "nosniff"}


def run(settings: Settings) -> None:
    """Serve until SIGTERM or SIGINT."""
    settings.check_exposure()
    address = host_port(settings.host, settings.console_port)
    try:
        web.run_app(
            _Console(settings).application(),
            host=settings.host,
            port=settings.console_port,
            ssl_context=_tls(settings),
            shutdown_timeout=_DRAIN_S,
            access_log=None,
            print=lambda *_: _log.info("listening", extra={"address": address, "tls": bool(settings.tls_cert_file)}),
        )
    except OSError as error:
        raise InputError(f"cannot listen on {address} ({error.strerror}); choose another --console-port") from None


def _tls(settings: Settings) -> ssl.SSLContext | None:
    """The services' own certificate, and the same demand for a client's."""
    if not settings.tls_cert_file:
        return None
    context = ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)
    context.load_cert_chain(settings.tls_cert_file, settings.tls_key_file)
    if settings.tls_client_ca_file:
        context.load_verify_locations(settings.tls_client_ca_file)
        context.verify_mode = ssl.CERT_REQUIRED
    return context


class _Console:
    def __init__(self, settings: Settings) -> None:
        self._client, self._page = connect(settings), build_page()
        self._only_local = settings.on_loopback and not (settings.tokens or settings.tokens_file or settings.insecure)
        # Studies may take minutes, and must not hold up the live views.
        self._quick, self._slow = ThreadPoolExecutor(_THREADS), ThreadPoolExecutor(_THREADS)

    def application(self) -> web.Application:
        application = web.Application(client_max_size=_LARGEST_REQUEST)
        application.add_routes(
            [
                web.get("/", self._index),
                web.get("/healthz", self._health),
                web.post(f"/query/{{name:{'|'.join(QUERIES)}}}", self._query),
            ]
        )
        application.cleanup_ctx.append(self._lifetime)
        return application

    async def _lifetime(self, _: web.Application) -> AsyncIterator[None]:
        yield
        self._client.close()

    async def _index(self, _: web.Request) -> web.Response:
        policy = {"Content-Security-Policy": f"{self._page.policy}; frame-ancestors 'none'"}
        return web.Response(text=self._page.html, content_type="text/html", headers=_HEADERS | policy)

    async def _health(self, _: web.Request) -> web.Response:
        """The console is of use while the services are down, because it says so."""
        return web.Response(text="ok\n")

    async def _query(self, request: web.Request) -> web.Response:
        # Another site's page could otherwise read an unguarded console, by giving its own name a loopback address.
        if self._only_local and not request.secure and not is_loopback(request.url.host or ""):
            return _refusal(421, "without tokens the console answers only at a loopback address, such as 127.0.0.1")
        # No other site's page can send this type without asking first, and we never consent.
        if request.content_type != "application/json":
            return _refusal(415, "send application/json")
        try:
            given = await request.json()
        except (ValueError, LookupError, RecursionError):
            given = None
        if not isinstance(given, dict):
            return _refusal(400, "send a JSON object")
        name, token = request.match_info["name"], request.headers.get("Authorization", "").removeprefix("Bearer ")
        pool = self._slow if name in _STUDIES else self._quick
        try:
            text = await asyncio.get_running_loop().run_in_executor(pool, self._answer, name, token, given)
        except ServiceError as error:
            return _refusal(_STATUSES.get(error.code.name, 502), str(error).removeprefix(f"{error.code.name}: "))
        except (InputError, UnicodeError) as error:
            return _refusal(400, str(error))
        return web.Response(text=text, content_type="application/json", headers=_HEADERS)

    def _answer(self, name: str, token: str, given: dict[str, Any]) -> str:
        feeder_id = str(given.pop("feeder_id", ""))
        with service_errors():
            return dumps(QUERIES[name](self._client.with_token(token or None), feeder_id, given))


def _refusal(status: int, message: str) -> web.Response:
    return web.json_response({"error": message}, status=status, headers=_HEADERS)
