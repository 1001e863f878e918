"""Web hosts on loopback that misbehave on request: /HOW/NAME serves the file NAME that way."""

import asyncio
import gzip
import socket
import ssl
import tempfile
import threading
import time
import zlib
from collections import Counter
from contextlib import contextmanager, suppress
from datetime import UTC, datetime, timedelta
from email.utils import formatdate
from ipaddress import ip_address
from pathlib import Path
from typing import NamedTuple
from urllib.parse import unquote

from cryptography import x509
from cryptography.hazmat.primitives import hashes, serialization
from cryptography.hazmat.primitives.asymmetric import ec

# Each way for a link to be dead, and what its row's reason must say.
DEAD = {
    "403": "permission denied: HTTP 403",
    "404": "not found: HTTP 404",
    "410": "not found: HTTP 410",
    "500": "HTTP 500",
    "short": "short body",
    "loop": "redirect loop",
    "stream": "timed out",
    "unknown": "unknown host",
    "refused": "connection refused",
    "self-signed": "bad certificate",
    "html": "an HTML page",
}
_LONGEST_SECONDS = 20  # of a stall, or of a body "without end"
_PIECE = bytes(2**16)


class Request(NamedTuple):
    host: str
    target: str
    headers: dict
    time: float


class Web:
    """Set `delay` to add seconds to each answer, and `override` to serve everything in one way."""

    def __init__(self, files, hosts):
        self.files = files
        self.hosts = [f"127.0.0.{number + 1}" for number in range(hosts)]
        self.delay, self.override = 0, None
        self.requests = []
        self.most_at_once = Counter()
        self._at_once, self._asked = Counter(), Counter()
        self._ports = {}
        self._unheard = socket.socket()  # bound, so that it stays ours, and never listening
        self._unheard.bind(("127.0.0.1", 0))

    def url(self, name, how="ok", host=0):
        if how == "unknown":
            return f"http://host-{host}.invalid/{name}"
        if how == "refused":
            return f"http://127.0.0.1:{self._unheard.getsockname()[1]}/{name}"
        scheme, address = "https" if how == "self-signed" else "http", self.hosts[host]
        return f"{scheme}://{address}:{self._ports[scheme, address]}/{how}/{name}"

    def count(self, part):
        return sum(part in request.target for request in self.requests)

    async def serve(self, ready, stop, tls):
        servers = []
        for host in self.hosts:
            for scheme, context in (("http", None), ("https", tls)):
                server = await asyncio.start_server(self._talk, host, 0, ssl=context, backlog=1024)
                self._ports[scheme, host] = server.sockets[0].getsockname()[1]
                servers.append(server)
        asyncio.get_running_loop().set_exception_handler(lambda *_: None)  # clients hang up
        ready.set()
        await asyncio.to_thread(stop.wait)
        for server in (*servers, self._unheard):
            server.close()

    async def _talk(self, reader, writer):
        host = writer.get_extra_info("sockname")[0]
        with suppress(OSError, asyncio.IncompleteReadError, asyncio.CancelledError):
            while not writer.is_closing():
                first, *lines = (await reader.readuntil(b"\r\n\r\n")).decode().strip().split("\r\n")
                headers = {k.lower(): v for k, _, v in (line.partition(": ") for line in lines)}
                request = Request(host, first.split()[1], headers, time.monotonic())
                self.requests.append(request)
                self._at_once[host] += 1
                self.most_at_once[host] = max(self.most_at_once[host], self._at_once[host])
                try:
                    await asyncio.sleep(self.delay)
                    await self._answer(request, reader, writer)
                finally:
                    self._at_once[host] -= 1
        writer.close()

    async def _answer(self, request, reader, writer):
        how, _, name = request.target[1:].partition("/")
        how, body = self.override or how, self.files.get(unquote(name.partition("?")[0]))
        self._asked[request.target] += 1
        if how.startswith("once-"):
            how = how.removeprefix("once-") if self._asked[request.target] == 1 else "ok"

        def send(status, body=b"", length=True, **headers):
            if length:
                headers.setdefault("Content_Length", len(body))
            lines = "".join(f"{k.replace('_', '-')}: {v}\r\n" for k, v in headers.items())
            writer.write(f"HTTP/1.1 {status} -\r\n{lines}\r\n".encode() + body)

        if how in ("429", "503"):
            send(how, Retry_After=1 if how == "429" else formatdate(time.time() + 2, usegmt=True))
        elif how.isdecimal() or body is None:
            send(how if how.isdecimal() else 404)
        elif how in ("redirect", "loop", "to-file"):
            places = {
                "redirect": f"/ok/{name}",
                "loop": request.target,
                "to-file": f"file:///{name}",
            }
            send(302, Location=places[how])
        elif how == "html":
            send(200, b"<!DOCTYPE html><html>This domain is for sale</html>")
        elif how == "gzip":
            send(200, gzip.compress(body), Content_Encoding="gzip")
        elif how == "no-length":
            send(200, body, length=False)
            writer.close()
        elif how in ("short", "stall", "stall-midway"):
            if how != "stall":
                send(200, body[:1000], Content_Length=len(body))
            with suppress(TimeoutError):  # until the client gives up
                await asyncio.wait_for(reader.read(1), 0 if how == "short" else _LONGEST_SECONDS)
            writer.close()
        elif how == "slow":  # a second in all
            send(200, Content_Length=len(body))
            for start in range(0, len(body), step := len(body) // 10 + 1):
                await asyncio.sleep(0.1)
                writer.write(body[start : start + step])
        elif how in ("stream", "flood"):  # half a megabyte a second, as a webcam; or all it can
            send(200, body, length=False)
            end = time.monotonic() + _LONGEST_SECONDS
            while time.monotonic() < end:
                writer.write(_PIECE)
                await writer.drain()
                await asyncio.sleep(0.125 if how == "stream" else 0)
            writer.transport.abort()
        elif how != "no-range" and "range" in request.headers:
            first, last = request.headers["range"].removeprefix("bytes=").split("-")
            start = int(first) if first else max(0, len(body) - int(last))
            part = body[start : int(last) + 1 if first and last else None]
            span = f"bytes {start}-{start + len(part) - 1}/{len(body)}"
            send(206 if part else 416, part, Content_Range=span, ETag=_tag(body))
        else:
            send(200, body, ETag=_tag(body))


@contextmanager
def web_hosts(files, hosts=1):
    """Serve `files`, bytes by name, at 127.0.0.1 and the addresses after it."""
    web, ready, stop = Web(files, hosts), threading.Event(), threading.Event()
    with tempfile.TemporaryDirectory() as folder:
        tls = self_signed(Path(folder) / "certificate.pem")
    thread = threading.Thread(target=asyncio.run, args=(web.serve(ready, stop, tls),), daemon=True)
    thread.start()
    assert ready.wait(60)
    try:
        yield web
    finally:
        stop.set()
        thread.join(60)


def self_signed(path):
    """Write a certificate for 127.0.0.1 with its key, and return a server's context with them."""
    key, now = ec.generate_private_key(ec.SECP256R1()), datetime.now(UTC)
    name = x509.Name.from_rfc4514_string("CN=test")
    certificate = (
        x509.CertificateBuilder(
            name, name, key.public_key(), 1, now - timedelta(1), now + timedelta(1)
        )
        .add_extension(
            x509.SubjectAlternativeName([x509.IPAddress(ip_address("127.0.0.1"))]), False
        )
        .sign(key, hashes.SHA256())
    )
    pem, plain = serialization.Encoding.PEM, serialization.NoEncryption()
    path.write_bytes(
        certificate.public_bytes(pem)
        + key.private_bytes(pem, serialization.PrivateFormat.PKCS8, plain)
    )
    context = ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)
    context.load_cert_chain(path)
    return context


def _tag(body):
    return f'"{len(body)}-{zlib.crc32(body[-64:])}"'
