"""What the tests find outside the project: programs, certificates, and a TLS relay on loopback in front of Redis."""

import asyncio
import os
import shutil
import ssl
import subprocess
import sysconfig
import threading
from contextlib import suppress

import pytest


def tool(name):
    """A program's path. Without it the test skips, but never in CI."""
    path = shutil.which(name, path=os.pathsep.join([sysconfig.get_path("scripts"), os.environ["PATH"]]))
    if path is None:
        (pytest.fail if os.environ.get("CI") == "true" else pytest.skip)(f"{name} is not installed")
    return path


def certificates(folder, *names):
    """Writes ca.pem, and NAME.pem and NAME.key for 127.0.0.1, signed by it."""
    folder.mkdir(exist_ok=True)
    common = [tool("openssl"), "req", "-x509", "-newkey", "ec", "-pkeyopt", "ec_paramgen_curve:P-256", "-nodes"]
    signed = ["-CA", "ca.pem", "-CAkey", "ca.key", "-addext", "subjectAltName=IP:127.0.0.1"]
    signed += ["-addext", "basicConstraints=CA:FALSE"]
    for name in ("ca", *names):
        own = ["-addext", "keyUsage=keyCertSign"] if name == "ca" else signed
        files = ["-subj", f"/CN={name}", "-out", f"{name}.pem", "-keyout", f"{name}.key", "-days", "2"]
        subprocess.run([*common, *files, *own], cwd=folder, check=True, capture_output=True)
    return folder


class Relay:
    """Ends TLS in front of a Unix socket, since the wheel's Valkey has none. While cut, it passes nothing on."""

    def __init__(self, socket_path, keys):
        self._path, self.is_cut = socket_path, False
        self._context = ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)
        self._context.load_cert_chain(keys / "redis.pem", keys / "redis.key")
        self._started = threading.Event()
        self._thread = threading.Thread(target=lambda: asyncio.run(self._serve()))

    def __enter__(self):
        self._thread.start()
        self._started.wait()
        return self

    def __exit__(self, *_):
        self._loop.call_soon_threadsafe(self._end.set)
        self._thread.join()

    async def _serve(self):
        self._loop, self._end = asyncio.get_running_loop(), asyncio.Event()
        self._loop.set_exception_handler(lambda *_: None)
        server = await asyncio.start_server(self._join, "127.0.0.1", 0, ssl=self._context)
        self.port = server.sockets[0].getsockname()[1]
        self._started.set()
        await self._end.wait()
        server.close()

    async def _join(self, reader, writer):
        far_reader, far_writer = await asyncio.open_unix_connection(self._path)
        await asyncio.gather(self._pump(reader, far_writer), self._pump(far_reader, writer))

    async def _pump(self, reader, writer):
        broken = False
        with suppress(OSError):
            while data := await reader.read(1 << 16):
                broken = broken or self.is_cut
                if not broken:
                    writer.write(data)
                    await writer.drain()
        writer.close()
