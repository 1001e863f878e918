"""S3, through s3fs' session but one request at a time.

s3fs' file methods add a HEAD to each GET, cache listings, hold a whole listing in memory and
read `?versionId=` in a name. Here a read is one GET, a listing streams and a name is literal.
"""

import os
from collections.abc import Callable, Iterator, Mapping
from contextlib import suppress
from typing import Any, BinaryIO, Literal

from botocore import exceptions as boto
from fsspec.asyn import sync
from s3fs import S3FileSystem

from pse_dask.errors import ImageError, StorageError, TooLargeError
from pse_dask.files.retry import TransientError, patience, persist
from pse_dask.files.stamps import File, stamp

_PART_BYTES = 64 * 2**20
_CONNECTIONS = 64
_TRANSIENT_CODES = {"RequestTimeout", "SlowDown", "BadDigest", "XAmzContentSHA256Mismatch"}
_CREDENTIAL_CODES = {
    "ExpiredToken",
    "InvalidAccessKeyId",
    "InvalidToken",
    "SignatureDoesNotMatch",
    "TokenRefreshRequired",
}
_MISCONFIGURED = (
    boto.NoCredentialsError,
    boto.ParamValidationError,
    boto.PartialCredentialsError,
    boto.ProfileNotFound,
    TypeError,
    ValueError,
)


class S3Files:
    def __init__(self, options: Mapping[str, Any]) -> None:
        stall_seconds = min(20, max(1, patience() / 6))
        config = {
            "connect_timeout": stall_seconds,
            "read_timeout": stall_seconds,
            "max_pool_connections": _CONNECTIONS,
            "retries": {"total_max_attempts": 1},  # `persist` does the retrying
            **options.get("config_kwargs", {}),
        }
        self._fs = S3FileSystem(**{**options, "config_kwargs": config}, skip_instance_cache=True)
        self._fs.retries = 1

    def read(self, url: str, span: range | None, limit: int | None) -> File:
        ranged = {} if span is None else {"Range": f"bytes={span.start}-{span.stop - 1}"}
        return self._get(url, limit, **ranged)

    def read_tail(self, url: str, length: int) -> bytes:
        return self._get(url, None, Range=f"bytes=-{length}").data

    def write(self, url: str, source: BinaryIO, *, scratch: str | None, durable: bool) -> None:
        size = source.seek(0, os.SEEK_END)
        source.seek(0)
        if size <= _PART_BYTES:
            self._request("put_object", url, Body=source.read())
            return
        upload = {"UploadId": self._request("create_multipart_upload", url)["UploadId"]}
        part_bytes = max(_PART_BYTES, size // 9_999)  # S3 takes 10,000 parts
        parts: list[dict[str, Any]] = []
        try:
            while body := source.read(part_bytes):
                number = len(parts) + 1
                sent = self._request("upload_part", url, Body=body, PartNumber=number, **upload)
                parts.append({"PartNumber": number, "ETag": sent["ETag"]})
            self._request(
                "complete_multipart_upload", url, MultipartUpload={"Parts": parts}, **upload
            )
        except Exception:
            with suppress(Exception):
                self._request("abort_multipart_upload", url, **upload)
            raise

    def kind(self, url: str) -> Literal["file", "folder"] | None:
        if self._list(url, MaxKeys=1).get("Contents") or not _split(url)[1]:
            return "folder"
        try:
            self.stamp(url)
        except FileNotFoundError:
            return None
        return "file"

    def stamp(self, url: str) -> str:
        head = self._request("head_object", url)
        return stamp(head["ContentLength"], head.get("ETag", ""))

    def walk(self, folder: str) -> Iterator[tuple[str, str]]:
        prefix = _prefix(folder)
        resume: dict[str, str] = {}
        while True:
            page = self._list(folder, **resume)
            for item in page.get("Contents", ()):
                if not item["Key"].endswith("/"):  # consoles make such markers for folders
                    yield (
                        item["Key"].removeprefix(prefix),
                        stamp(item["Size"], item.get("ETag", "")),
                    )
            if not page.get("IsTruncated"):
                return
            resume = {"ContinuationToken": page["NextContinuationToken"]}

    def remove(self, url: str) -> None:
        self._request("delete_object", url)

    def _get(self, url: str, limit: int | None, **arguments: str) -> File:
        async def receive(response: Any) -> File:
            try:
                TooLargeError.check(response["ContentLength"], limit)
                data = await response["Body"].read()
                return File(data, stamp(len(data), response.get("ETag", "")))
            finally:
                response["Body"].close()

        try:
            return self._request("get_object", url, receive, **arguments)
        except EOFError:
            return File(b"", "")

    def _list(self, folder: str, **arguments: Any) -> Any:
        return self._request("list_objects_v2", folder, Prefix=_prefix(folder), **arguments)

    def _request(
        self, method: str, url: str, receive: Callable[[Any], Any] | None = None, **arguments: Any
    ) -> Any:
        bucket, key = _split(url)
        arguments = {"Bucket": bucket, **arguments}
        if "Prefix" not in arguments:
            arguments["Key"] = key

        async def attempt() -> Any:
            try:
                response = await self._fs._call_s3(method, **arguments)
                return await receive(response) if receive else response
            except ImageError:
                raise
            except Exception as error:
                raise _classify(error, url) from None

        return persist(lambda: sync(self._fs.loop, attempt), url)


def _split(url: str) -> tuple[str, str]:
    bucket, _, key = url.partition("://")[2].partition("/")
    return bucket, key


def _prefix(folder: str) -> str:
    key = _split(folder)[1].rstrip("/")
    return f"{key}/" if key else ""


def _classify(error: BaseException, url: str) -> Exception:
    """Decide whom a failed request blames: the object, the set-up, or the weather."""
    if isinstance(error.__cause__, boto.ClientError):  # s3fs wraps it in an OSError
        error = error.__cause__
    if isinstance(error, _MISCONFIGURED):
        return StorageError(f"cannot use {url}: {error}")
    if not isinstance(error, boto.ClientError):
        return TransientError(str(error) or type(error).__name__)

    # Only the code is quoted: the server's message may echo a key or a token.
    code = error.response.get("Error", {}).get("Code", "")
    status = error.response.get("ResponseMetadata", {}).get("HTTPStatusCode", 0)
    if status >= 500 or status in (408, 429) or code in _TRANSIENT_CODES:
        return TransientError(f"{status} {code}")
    if code in _CREDENTIAL_CODES:
        return StorageError(f"S3 refused the credentials ({code}) at {url}; renew them")
    if code == "NoSuchBucket":
        return StorageError(f"there is no bucket {_split(url)[0]}")
    if code == "InvalidObjectState":
        return ImageError("archived: restore the object from cold storage first")
    if status == 404:
        return FileNotFoundError(url)
    if status == 403:
        return PermissionError(f"access denied ({code})")
    if status == 416:
        return EOFError()
    return StorageError(f"S3 answered {status} {code} at {url}")
