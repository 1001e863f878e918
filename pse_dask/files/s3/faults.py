"""S3's error codes, in the terms of `faults`."""

from botocore import exceptions as boto

from pse_dask.errors import ImageError, StorageError
from pse_dask.files.faults import TransientError, blame

_TRANSIENT_CODES = {
    *("BadDigest", "IncompleteBody", "XAmzContentSHA256Mismatch"),
    *("ConditionalRequestConflict", "OperationAborted", "PriorRequestNotComplete"),
    *("InternalError", "RequestTimeout", "RequestTimeoutException"),
    *("BandwidthLimitExceeded", "RequestLimitExceeded", "SlowDown", "TooManyRequestsException"),
}
_CREDENTIAL_CODES = {
    *("ExpiredToken", "InvalidAccessKeyId", "InvalidToken"),
    *("SignatureDoesNotMatch", "TokenRefreshRequired"),
    "400",  # all that a HEAD, which has no body, says of an expired token
}
_MISCONFIGURED = (
    *(boto.NoCredentialsError, boto.PartialCredentialsError, boto.ProfileNotFound),
    *(boto.ParamValidationError, boto.SSOError, boto.TokenRetrievalError),
    *(TypeError, ValueError),
)


class CredentialsError(StorageError):
    """S3 does not accept them, or no longer."""


def of_exception(error: Exception, url: str) -> Exception:
    """For what botocore raises."""
    if isinstance(error, _MISCONFIGURED):
        return StorageError(f"cannot use {url}: {error}")
    if not isinstance(error, boto.ClientError):
        return TransientError(str(error) or type(error).__name__)
    answer = error.response.get("ResponseMetadata", {})
    return of_answer(
        answer.get("HTTPStatusCode", 0),
        error.response.get("Error", {}).get("Code", ""),
        answer.get("HTTPHeaders", {}).get("retry-after"),
        url,
    )


def of_answer(status: int, code: str, retry_after: str | None, url: str) -> Exception:
    """Only the code is quoted: the server's message may echo a key or a token."""
    if code in _TRANSIENT_CODES or "Throttl" in code:
        status, reason = 503, f"{status} {code}"
    elif code in _CREDENTIAL_CODES:
        return CredentialsError(f"S3 refused the credentials ({code}) at {url}; renew them")
    elif code == "NoSuchBucket":
        return StorageError(f"there is no bucket {url.split('/')[2]}")
    elif code == "InvalidObjectState":
        return ImageError("archived: restore the object from cold storage first")
    else:
        reason = f"access denied ({code})" if status == 403 else f"{status} {code}"
    fault = blame(status, reason, retry_after)
    return fault or StorageError(f"S3 answered {status} {code} at {url}")
