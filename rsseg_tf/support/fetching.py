"""Reading ranges of bytes from https:// and s3://, with time-outs and retries.

No message here quotes a library's error or a server's text, as they may repeat a URL's token.
"""

import os
import re
import time
from collections.abc import Callable
from functools import cache
from typing import Any, NamedTuple
from urllib.parse import urlsplit

from rsseg_tf.errors import InputError

TRIES, FIRST_PAUSE = 6, 0.25  # the pause, in seconds, doubles each time
TIMEOUT = 30.0  # seconds without a byte
_PASSING = (408, 429, 500, 502, 503, 504)


class Part(NamedTuple):
    content: bytes
    total: int  # the size of the whole file
    version: str


class _Failure(Exception):
    def __init__(self, cause: str, passing: bool) -> None:
        super().__init__(cause)
        self.passing = passing


def public_name(url: str) -> str:
    """Return an address without its user, password, query and fragment."""
    scheme, rest = re.split(r":/+", re.split(r"[?#]", url)[0], maxsplit=1)
    host, slash, path = rest.partition("/")
    return f"{scheme}://{host.rpartition('@')[2]}{slash}{path}"


def _timeout() -> float:
    text = os.environ.get("RSSEG_TF_HTTP_TIMEOUT") or str(TIMEOUT)
    if not re.fullmatch(r"\d*\.?\d+", text) or float(text) == 0:
        raise InputError(f"RSSEG_TF_HTTP_TIMEOUT: expected seconds; got {text!r}")
    return float(text)


def _refusal(status: int) -> _Failure:
    hints = {
        200: "it does not serve parts of a file, so download it",
        401: "check your credentials",
        403: "check your credentials, and whether the address has expired",
        404: "there is no such file",
    }
    hint = f"; {hints[status]}" if status in hints else ""
    return _Failure(f"the server answers with status {status}{hint}", status in _PASSING)


Answer = tuple[bytes, str, str]  # the content, its Content-Range and its ETag


def _http(url: str) -> Callable[[str], Answer]:
    import requests

    session, timeout = requests.Session(), _timeout()

    def get(wanted: str) -> Answer:
        headers = {"Range": wanted, "Accept-Encoding": "identity"}
        try:
            with session.get(url, headers=headers, timeout=timeout, stream=True) as reply:
                if reply.status_code != 206:
                    raise _refusal(reply.status_code)
                said = reply.headers
                return reply.content, said.get("Content-Range", ""), said.get("ETag", "")
        except requests.RequestException as error:
            lasting = isinstance(error, ValueError | requests.TooManyRedirects)
            raise _Failure(type(error).__name__, not lasting) from None

    return get


def _s3_client() -> Any:
    """Follow the settings of AWS's own tools, and GDAL's variables too."""
    import botocore.session
    from botocore.config import Config

    def says(name: str, *words: str) -> bool:
        return os.environ.get(name, "").upper() in words

    session, endpoint = botocore.session.Session(), os.environ.get("AWS_S3_ENDPOINT")
    if endpoint and "://" not in endpoint:
        endpoint = f"{'http' if says('AWS_HTTPS', 'NO', 'FALSE') else 'https'}://{endpoint}"
    public = says("AWS_NO_SIGN_REQUEST", "YES", "TRUE") or session.get_credentials() is None
    config = Config(
        signature_version=botocore.UNSIGNED if public else None,
        connect_timeout=_timeout(),
        read_timeout=_timeout(),
        retries={"total_max_attempts": 1},
        s3={"addressing_style": "path" if says("AWS_VIRTUAL_HOSTING", "NO", "FALSE") else "auto"},
    )
    region = os.environ.get("AWS_REGION")
    return session.create_client("s3", region, endpoint_url=endpoint, config=config)


def _s3(url: str) -> Callable[[str], Answer]:
    from botocore import exceptions

    place, client = urlsplit(url), cache(_s3_client)
    passing = (
        exceptions.ConnectionError,
        exceptions.HTTPClientError,
        exceptions.IncompleteReadError,
    )

    def get(wanted: str) -> Answer:
        try:
            reply = client().get_object(Bucket=place.netloc, Key=place.path[1:], Range=wanted)
            if "ContentRange" not in reply:
                raise _refusal(200)
            return reply["Body"].read(), reply["ContentRange"], reply.get("ETag", "")
        except exceptions.ClientError as error:
            raise _refusal(error.response["ResponseMetadata"]["HTTPStatusCode"]) from None
        except exceptions.BotoCoreError as error:
            raise _Failure(type(error).__name__, isinstance(error, passing)) from None

    return get


class Fetcher:
    def __init__(self, url: str) -> None:
        self.name = public_name(url)
        self._get = (_s3 if url.lower().startswith("s3:") else _http)(url)

    def fetch(self, start: int, stop: int) -> Part:
        """Return those of the bytes that the file has, all of them, or fail."""
        for attempt in range(1, TRIES + 1):
            try:
                return self._checked(start, stop)
            except _Failure as failure:
                if not failure.passing or attempt == TRIES:
                    tried = f" in {attempt} tries" if attempt > 1 else ""
                    raise InputError(f"{self.name}: could not be read{tried} ({failure})") from None
            time.sleep(FIRST_PAUSE * 2 ** (attempt - 1))
        raise AssertionError

    def _checked(self, start: int, stop: int) -> Part:
        content, said, version = self._get(f"bytes={start}-{stop - 1}")
        found = re.fullmatch(r"bytes (\d+)-\d+/(\d+)", said.strip())
        if not found or int(found[1]) != start or len(content) != min(stop, int(found[2])) - start:
            raise _Failure("the server sent other bytes than were asked for", True)
        return Part(content, int(found[2]), version)
