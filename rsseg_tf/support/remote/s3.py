"""Asking an S3 store for bytes, by the settings of AWS's own tools and GDAL's variables."""

import gzip
import os
import zlib
from collections.abc import Iterator
from contextlib import closing, contextmanager
from functools import lru_cache, partial
from typing import Any
from urllib.parse import unquote

from rsseg_tf.support.remote.replies import NOT_GZIP, Reply, RequestFailure, refusal, timeout
from rsseg_tf.support.url import Url

_FORBIDDEN = "check your credentials; if the requester pays, set AWS_REQUEST_PAYER=requester"


def _says(name: str, *words: str) -> bool:
    return os.environ.get(name, "").upper() in words


@lru_cache(1)
def _client_for(_settings: object, seconds: float) -> Any:
    import botocore.session
    from botocore.config import Config

    session, endpoint = botocore.session.Session(), os.environ.get("AWS_S3_ENDPOINT")
    if endpoint and "://" not in endpoint:
        endpoint = f"{'http' if _says('AWS_HTTPS', 'NO', 'FALSE') else 'https'}://{endpoint}"
    public = _says("AWS_NO_SIGN_REQUEST", "YES", "TRUE") or session.get_credentials() is None
    config = Config(
        signature_version=botocore.UNSIGNED if public else None,
        connect_timeout=seconds,
        read_timeout=seconds,
        retries={"total_max_attempts": 1},
        s3={"addressing_style": "path" if _says("AWS_VIRTUAL_HOSTING", "NO", "FALSE") else "auto"},
        # Some stores send the checksum of the whole object with a range, which cannot match it.
        response_checksum_validation="when_required",
    )
    region = os.environ.get("AWS_REGION")
    return session.create_client("s3", region, endpoint_url=endpoint, config=config)


@contextmanager
def _asking(url: Url) -> Iterator[tuple[Any, dict[str, str]]]:
    """Yield the client that all files share, and the arguments that every request has."""
    from botocore import exceptions

    transient = (
        exceptions.ConnectionError,
        exceptions.HTTPClientError,
        exceptions.IncompleteReadError,
    )
    settings = frozenset(pair for pair in os.environ.items() if pair[0].startswith("AWS_"))
    pays = {"RequestPayer": "requester"} if _says("AWS_REQUEST_PAYER", "REQUESTER") else {}
    try:
        yield _client_for(settings, timeout()), {"Bucket": url.host, **pays}
    except exceptions.ClientError as error:
        status = error.response["ResponseMetadata"]["HTTPStatusCode"]
        code = error.response.get("Error", {}).get("Code") or ""
        raise refusal(status, code=code, hint=_FORBIDDEN if status == 403 else "") from None
    except exceptions.BotoCoreError as error:
        raise RequestFailure(type(error).__name__, isinstance(error, transient)) from None
    except (gzip.BadGzipFile, EOFError, zlib.error):
        raise RequestFailure(NOT_GZIP, False) from None


@contextmanager
def get(url: Url, byte_range: str | None = None) -> Iterator[Reply]:
    options = {"VersionId": unquote(url.query[0].partition("=")[2])} if url.query else {}
    options |= {"Range": byte_range} if byte_range else {}
    with _asking(url) as (client, arguments):
        reply = client.get_object(Key=url.path, **arguments, **options)
        is_compressed = "gzip" in reply.get("ContentEncoding", "").lower()
        with closing(reply["Body"]) as body:
            stream = gzip.GzipFile(fileobj=body) if is_compressed else body
            yield Reply(
                iter(partial(stream.read, 1 << 20), b""),
                reply.get("ContentRange"),
                reply.get("ContentLength"),
                reply.get("ETag") or str(reply.get("LastModified", "")),
                is_compressed,
            )


def entries(folder: Url) -> list[str]:
    """Return the names below a prefix that is empty or ends in a slash, as do those of folders."""
    keys = []
    with _asking(folder) as (client, arguments):
        pages = client.get_paginator("list_objects_v2")
        for page in pages.paginate(Prefix=folder.path, Delimiter="/", **arguments):
            keys += [entry["Key"] for entry in page.get("Contents", ())]
            keys += [entry["Prefix"] for entry in page.get("CommonPrefixes", ())]
    return [name for key in keys if (name := key.removeprefix(folder.path)).strip("/")]
