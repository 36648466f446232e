"""Asking a web server for bytes, over connections that all files share."""

import html
import logging
import re
from collections.abc import Iterator
from contextlib import contextmanager
from functools import cache
from typing import Any
from urllib.parse import unquote, urljoin, urlsplit

from rsseg_tf.support import limits
from rsseg_tf.support.remote.replies import NOT_GZIP, Reply, RequestFailure, refusal, timeout
from rsseg_tf.support.url import Url

_S3_CODE = re.compile(rb"<Code>(\w+)</Code>")  # in the answer to a presigned URL


def _without_queries(record: logging.LogRecord) -> bool:
    record.msg, record.args = re.sub(r"\?\S+", "", record.getMessage()), ()
    return True


@cache
def _session() -> Any:
    import requests

    for name in ("urllib3.connectionpool", "urllib3.connection"):  # they log each URL
        logging.getLogger(name).addFilter(_without_queries)
    return requests.Session()


@contextmanager
def get(url: Url, byte_range: str | None = None) -> Iterator[Reply]:
    """Ask for a range. A server is free to send less of it, or the whole file instead."""
    import requests

    headers = {"Range": byte_range, "Accept-Encoding": "identity"}
    try:
        with _session().get(url.full, headers=headers, timeout=timeout(), stream=True) as reply:
            said, status = reply.headers, reply.status_code
            if status != 206 and (status != 200 or not _is_whole(said.get("Content-Range"))):
                code = _S3_CODE.search(next(reply.iter_content(1024), b""))
                raise refusal(status, said.get("Retry-After", ""), code[1].decode() if code else "")
            length = said.get("Content-Length", "")
            yield Reply(
                reply.iter_content(1 << 20),
                said.get("Content-Range", "") if status == 206 else None,
                int(length) if length.isdecimal() else None,
                said.get("ETag") or said.get("Last-Modified", ""),
                "gzip" in said.get("Content-Encoding", "").lower(),
            )
    except requests.exceptions.SSLError as error:
        distrusted = "CERTIFICATE" in str(error)
        cause = "its certificate is not trusted; see REQUESTS_CA_BUNDLE"
        raise RequestFailure(cause if distrusted else "SSLError", not distrusted) from None
    except requests.exceptions.ContentDecodingError:
        raise RequestFailure(NOT_GZIP, False) from None
    except requests.RequestException as error:
        lasting = isinstance(error, ValueError | requests.TooManyRedirects)
        raise RequestFailure(type(error).__name__, not lasting) from None


def _is_whole(content_range: str | None) -> bool:
    found = re.fullmatch(r"bytes 0-(\d+)/(\d+)", content_range or "")
    return content_range is None or bool(found and int(found[1]) + 1 == int(found[2]))


def entries(folder: Url) -> list[str]:
    """Return the names that a folder's index page links to. Those of folders end in a slash."""
    page = b""
    with get(folder) as reply:
        for piece in reply.content:
            if len(page := page + piece) > limits.INDEX_BYTES:
                raise RequestFailure(
                    f"its index is beyond the limit of {limits.INDEX_BYTES >> 20} MiB", False
                )
    links = re.findall(r"""(?i)<a\s[^>]*?href=(["'])(.*?)\1""", page.decode(errors="replace"))
    own, names = f"/{folder.plain_path}", []
    for target in (urlsplit(urljoin(str(folder), html.unescape(link))) for _, link in links):
        path = unquote(target.path)
        if target.netloc == folder.host and path.startswith(own):
            names += re.findall(r"^[^/]+/?$", path.removeprefix(own))
    return list(dict.fromkeys(names))
