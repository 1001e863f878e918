"""An HTTP proxy in front of the S3 server that counts requests, and spoils some of them."""

import http.client
import random
import socket
import struct
import threading
import time
from contextlib import contextmanager
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from urllib.parse import urlsplit

FAULTS = ("slow_down", "internal_error", "reset", "short_body", "stall", "lost_answer")
_REFUSALS = {
    "slow_down": (503, "SlowDown"),
    "internal_error": (500, "InternalError"),
    "expired": (400, "ExpiredToken"),
    "denied": (403, "AccessDenied"),
}
_HOP_BY_HOP = {"connection", "content-length", "expect", "transfer-encoding", "date", "server"}


def at_random(rate, faults=FAULTS, seed=0):
    dice = random.Random(seed)
    return lambda method, path: dice.choice(faults) if dice.random() < rate else None


class Proxy(ThreadingHTTPServer):
    """Set `rule` to a function from (method, path) to a fault's name or None."""

    request_queue_size = 256

    def __init__(self, upstream):
        super().__init__(("127.0.0.1", 0), _Handler)
        self.upstream = urlsplit(upstream).netloc
        self.endpoint = f"http://127.0.0.1:{self.server_port}"
        self.rule = at_random(0)
        self.delay = 0
        self.held = {}  # bodies by path, served without asking the much slower server
        self.requests = []
        self.faults = []

    def handle_error(self, request, client_address):
        """Clients hang up on purpose here."""


@contextmanager
def proxy_to(upstream):
    with Proxy(upstream) as proxy:
        threading.Thread(target=proxy.serve_forever, args=(0.05,), daemon=True).start()
        try:
            yield proxy
        finally:
            proxy.shutdown()


class _Handler(BaseHTTPRequestHandler):
    protocol_version = "HTTP/1.1"
    disable_nagle_algorithm = True

    def log_message(self, *_):
        pass

    def relay(self):
        body = self.rfile.read(int(self.headers.get("Content-Length", 0)))
        self.server.requests.append((self.command, self.path))
        fault = self.server.rule(self.command, self.path)
        if fault:
            self.server.faults.append(fault)
        time.sleep(self.server.delay)
        if fault in _REFUSALS:
            status, code = _REFUSALS[fault]
            # Real servers echo credentials in their messages.
            echo = self.headers["Authorization"]
            xml = f"<Error><Code>{code}</Code><Message>{echo}</Message></Error>"
            self.answer(status, [], xml.encode())
        elif fault == "stall":
            self.connection.settimeout(60)
            self.connection.recv(1)  # until the client gives up
            self.reset()
        elif fault == "reset":
            self.reset()
        elif self.path in self.server.held and not fault:
            self.answer(200, [], self.server.held[self.path])
        else:
            self.forward(body, fault)

    do_GET = do_PUT = do_HEAD = do_POST = do_DELETE = relay

    def forward(self, body, fault):
        upstream = http.client.HTTPConnection(self.server.upstream)
        headers = {k: v for k, v in self.headers.items() if k.lower() != "expect"}
        upstream.request(self.command, self.path, body, headers)
        response = upstream.getresponse()
        content = response.read()
        upstream.close()
        if fault == "lost_answer" or (fault == "short_body" and not content):
            self.reset()
            return
        length = response.getheader("Content-Length") if self.command == "HEAD" else len(content)
        self.close_connection = fault == "short_body"
        sent = content[: len(content) // 2] if fault == "short_body" else content
        self.answer(response.status, response.getheaders(), sent, length)

    def answer(self, status, headers, content, length=None):
        self.send_response(status)
        for name, value in headers:
            if name.lower() not in _HOP_BY_HOP:
                self.send_header(name, value)
        self.send_header("Content-Length", str(length or len(content)))
        self.end_headers()
        if self.command != "HEAD":
            self.wfile.write(content)

    def reset(self):
        self.connection.setsockopt(socket.SOL_SOCKET, socket.SO_LINGER, struct.pack("ii", 1, 0))
        self.close_connection = True
