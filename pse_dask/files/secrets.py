"""Keep credentials out of errors and logs."""

import os
import re
from collections.abc import Iterator, Mapping
from typing import Any

_SECRET_NAME = re.compile(
    "key|secret|token|password|credential|connection_string|authorization|cookie", re.IGNORECASE
)
_SECRET_VARIABLES = (
    *("AWS_ACCESS_KEY_ID", "AWS_SECRET_ACCESS_KEY", "AWS_SESSION_TOKEN", "HF_TOKEN"),
    *("AZURE_STORAGE_ACCOUNT_KEY", "AZURE_STORAGE_CONNECTION_STRING", "AZURE_STORAGE_SAS_TOKEN"),
)
_URL_LOGIN = re.compile(r"(?<=://)[^/\s@]*:[^/\s@]*(?=@)")
# Shorter ones are placeholders such as "test", and blanking those would garble paths.
_SHORTEST_SECRET = 8


def redact(text: str, options: Mapping[str, Any]) -> str:
    """Replace the secrets among `options` and in the environment with stars."""
    secrets = [*_secrets_in(options), *(os.environ.get(name, "") for name in _SECRET_VARIABLES)]
    for secret in sorted(secrets, key=len, reverse=True):
        if len(secret) >= _SHORTEST_SECRET:
            text = text.replace(secret, "***")
    return _URL_LOGIN.sub("***", text)


def _secrets_in(options: Mapping[str, Any]) -> Iterator[str]:
    for name, value in options.items():
        if isinstance(value, Mapping):
            yield from _secrets_in(value)
        elif _SECRET_NAME.search(name):
            yield str(value)
