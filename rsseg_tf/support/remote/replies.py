"""What a server of either kind answers, and trying again after a transient failure.

No message here quotes a library's error or a server's text, as they may repeat a signature.
"""

import os
import re
import time
from collections.abc import Callable, Iterable
from typing import NamedTuple, TypeVar

from rsseg_tf.errors import InputError

TRIES, FIRST_PAUSE = 6, 0.25  # the pause, in seconds, doubles each time
LONGEST_PAUSE = 30.0  # that a server may ask for
TIMEOUT = 30.0  # seconds without a byte
_TRANSIENT = (408, 429, 500, 502, 503, 504)
_HINTS = {
    200: "it does not serve parts of a file, so download it",
    401: "check your credentials",
    403: "check your credentials, and whether the URL has expired",
    404: "there is no such file",
    416: "the file has become shorter",
}
NOT_GZIP = "its content does not match its Content-Encoding; upload it again"
Result = TypeVar("Result")


class Reply(NamedTuple):
    content: Iterable[bytes]
    range: str | None  # its Content-Range; None if it is the whole file
    length: int | None
    version: str  # its ETag, or else the time of its last change, or else nothing
    is_compressed: bool  # by a Content-Encoding. Its content is decoded, but its range is not.


class RequestFailure(Exception):
    """One request that failed. A `transient` failure is worth another try, after `pause`."""

    def __init__(self, cause: str, transient: bool, status: int = 0, pause: float = 0) -> None:
        super().__init__(cause)
        self.transient, self.status, self.pause = transient, status, pause


class RemoteError(InputError):
    status = 0  # with which the server refused, if it did


def refusal(status: int, retry_after: str = "", code: str = "", hint: str = "") -> RequestFailure:
    """`code` is S3's name for the error. Anything but a plain word might repeat a signature."""
    cause = f"the server answers with status {status}"
    if re.fullmatch(r"[A-Za-z]{1,40}", code):
        cause += f", {code}"
    if code == "NoSuchBucket":  # which must not pass for one missing file
        return RequestFailure(f"{cause}; check the bucket's name and the endpoint", False)
    if hint := hint or _HINTS.get(status, ""):
        cause += f"; {hint}"
    pause = min(float(retry_after), LONGEST_PAUSE) if retry_after.isdecimal() else 0
    return RequestFailure(cause, status in _TRANSIENT, status, pause)


def timeout() -> float:
    text = os.environ.get("RSSEG_TF_HTTP_TIMEOUT") or str(TIMEOUT)
    if not re.fullmatch(r"\d*\.?\d+", text) or float(text) == 0:
        raise InputError(f"RSSEG_TF_HTTP_TIMEOUT: expected seconds; got {text!r}")
    return float(text)


def with_retries(source: object, attempt: Callable[[], Result]) -> Result:
    tries = 1
    while True:
        try:
            return attempt()
        except RequestFailure as failure:
            if not failure.transient or tries == TRIES:
                tried = f" in {tries} tries" if tries > 1 else ""
                error = RemoteError(f"{source}: could not be read{tried} ({failure})")
                error.status = failure.status
                raise error from None
            time.sleep(max(failure.pause, FIRST_PAUSE * 2 ** (tries - 1)))
        tries += 1
