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
RARE_FAULTS = ("throttled", "aborted", "deaf")
LATE_SECONDS = 1.5
_REFUSALS = {
    "slow_down": (503, "SlowDown"),
    "internal_error": (500, "InternalError"),
    "throttled": (400, "ThrottlingException"),
    "aborted": (409, "OperationAborted"),
    "expired": (400, "ExpiredToken"),
    "denied": (403, "AccessDenied"),
}
_HOP_BY_HOP = {"connection", "content-length", "expect", "transfer-encoding", "date", "server"}


def at_random(rate, faults=FAULTS, seed=0):
    dice = random.Random(seed)
    return lambda method, path: dice.choice(faults) if dice.random() < rate else None


def without_list_bucket(bucket):
    """The rule of a role that may not list `bucket`, and so is denied a missing key too."""

    def rule(method, path):
        if path.startswith(f"/{bucket}"):
            return "denied" if "list-type=" in path else "no_listing"
        return None

    return rule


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
        self.expired_keys = set()
        self.requests = []
        self.headers = []  # of each request
        self.faults = []

    def handle_error(self, request, client_address):
        """Clients hang up on purpose here."""


@contextmanager
def proxy_to(upstream, tls=None):
    with Proxy(upstream) as proxy:
        if tls:
            proxy.socket = tls.wrap_socket(proxy.socket, server_side=True)
            proxy.endpoint = proxy.endpoint.replace("http", "https")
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

    def handle_expect_100(self):
        return True  # `relay` decides whether to ask for the body

    def relay(self):
        self.server.requests.append((self.command, self.path))
        self.server.headers.append(self.headers)
        fault = self.server.rule(self.command, self.path)
        if any(key in self.headers.get("Authorization", "") for key in self.server.expired_keys):
            fault = "expired"
        if fault:
            self.server.faults.append(fault)
        if "Expect" in self.headers and fault != "deaf":
            super().handle_expect_100()
        body = self.rfile.read(0 if fault == "deaf" else int(self.headers.get("Content-Length", 0)))
        if pause := LATE_SECONDS if fault == "late" else self.server.delay:
            time.sleep(pause)
        if fault in _REFUSALS:
            status, code = _REFUSALS[fault]
            # Real servers echo credentials in their messages.
            echo = self.headers.get("Authorization")
            xml = f"<Error><Code>{code}</Code><Message>{echo}</Message></Error>"
            self.answer(status, [], xml.encode())
        elif fault == "empty_page":
            more = "<IsTruncated>true</IsTruncated><NextContinuationToken>0</NextContinuationToken>"
            self.answer(200, [], f"<ListBucketResult>{more}</ListBucketResult>".encode())
        elif fault in ("stall", "deaf"):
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
        path = self.path.replace("&continuation-token=0", "")  # from `empty_page`
        upstream.request(self.command, path, body, headers)
        response = upstream.getresponse()
        content = response.read()
        upstream.close()
        if fault == "lost_answer" or (fault == "short_body" and not content):
            self.reset()
            return
        if fault == "no_listing" and response.status == 404:
            self.answer(403, [], b"<Error><Code>AccessDenied</Code></Error>")
            return
        if fault == "flipped_bit":
            content = bytes([content[0] ^ 1]) + content[1:]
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
