"""GETs that cost a fifth of botocore's CPU, by copying one of its requests for other keys.

botocore works out the endpoint, the region, the style of address and the headers, and makes a
bucket's first GET. Only if we can sign that request to the same bytes do we make the next ones.
"""

import hashlib
import hmac
import re
import time
from collections.abc import Mapping
from dataclasses import dataclass
from functools import lru_cache
from typing import Self
from urllib.parse import quote

from botocore.awsrequest import AWSPreparedRequest
from botocore.credentials import ReadOnlyCredentials
from yarl import URL

_SIGNED = re.compile(r"AWS4-HMAC-SHA256 Credential=.*?/\d{8}/([^/]+/[^/]+)/aws4_request,")
_OF_ONE_REQUEST = ("range", "x-amz-date", "x-amz-security-token")


@dataclass(frozen=True)
class Shortcut:
    origin: URL
    folder: str  # the path that leads to the bucket's keys
    headers: Mapping[str, str]
    scope: str  # region/service, or empty for unsigned requests

    @classmethod
    def like(
        cls, request: AWSPreparedRequest, key: str, credentials: ReadOnlyCredentials | None
    ) -> Self | None:
        """Copy botocore's GET of `key`, if it is of a kind that we can make."""
        url, name = URL(request.url, encoded=True), quote(key, safe="/~")
        if url.raw_query_string or not url.raw_path.endswith(name):
            return None
        sent = {
            header.lower(): value.decode() if isinstance(value, bytes) else value
            for header, value in request.headers.items()
        }
        headers = {h: v for h, v in sent.items() if h.startswith("x-amz-") or h == "range"}
        headers["host"] = url.host_port_subcomponent or ""
        scope = ""
        if authorization := sent.get("authorization"):
            if not (credentials and (match := _SIGNED.match(authorization))):
                return None
            scope = match[1]
            if sign(url.raw_path, headers, scope, credentials) != authorization:
                return None
        lasting = {h: v for h, v in headers.items() if h not in _OF_ONE_REQUEST}
        return cls(url.origin(), url.raw_path.removesuffix(name), lasting, scope)

    def request(
        self, key: str, byte_range: str | None, credentials: ReadOnlyCredentials | None
    ) -> tuple[URL, dict[str, str]]:
        """The address and the headers of a GET."""
        path, headers = self.folder + quote(key, safe="/~"), dict(self.headers)
        if byte_range:
            headers["range"] = byte_range
        if self.scope and credentials:
            headers["x-amz-date"] = time.strftime("%Y%m%dT%H%M%SZ", time.gmtime())
            if credentials.token:
                headers["x-amz-security-token"] = credentials.token
            headers["authorization"] = sign(path, headers, self.scope, credentials)
        return self.origin.with_path(path, encoded=True), headers


def sign(
    path: str, headers: Mapping[str, str], scope: str, credentials: ReadOnlyCredentials
) -> str:
    """Signature Version 4, for a GET without a query. botocore's takes ten times as long."""
    names = sorted(headers)
    lines = "".join(f"{name}:{headers[name]}\n" for name in names)
    signed, moment = ";".join(names), headers["x-amz-date"]
    request = f"GET\n{path}\n\n{lines}\n{signed}\n{headers.get('x-amz-content-sha256')}"
    scope = f"{moment[:8]}/{scope}/aws4_request"
    text = f"AWS4-HMAC-SHA256\n{moment}\n{scope}\n{hashlib.sha256(request.encode()).hexdigest()}"
    signature = hmac.new(_key(credentials.secret_key, scope), text.encode(), "sha256").hexdigest()
    return (
        f"AWS4-HMAC-SHA256 Credential={credentials.access_key}/{scope}, "
        f"SignedHeaders={signed}, Signature={signature}"
    )


@lru_cache(maxsize=16)
def _key(secret: str, scope: str) -> bytes:
    key = f"AWS4{secret}".encode()
    for part in scope.split("/"):
        key = hmac.digest(key, part.encode(), "sha256")
    return key
