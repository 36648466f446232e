"""Files of the Hugging Face hub, by its own client and so with its cache and its settings."""

import hashlib
import json
import re
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from contextvars import ContextVar
from pathlib import Path
from typing import Any
from urllib.parse import urlsplit

from safetensors import SafetensorError, safe_open

from rsseg_tf.errors import InputError, first_line
from rsseg_tf.published.catalogue import HUB_WEIGHTS
from rsseg_tf.published.hub_url import HubUrl
from rsseg_tf.published.retry import BUSY_STATUSES, ServerBusy, retry_after
from rsseg_tf.support.cache_folder import cache_folder, is_writable
from rsseg_tf.support.cache_space import claim
from rsseg_tf.support.checksums import content_hash
from rsseg_tf.support.console import note

WEIGHTS, CONFIG = "model.safetensors", "config.json"
_INTERCEPTED = "perhaps a proxy's login page"
_FETCHING = ContextVar[HubUrl | None]("fetching", default=None)


class Unavailable(InputError):
    """Weights cannot be had now: there is no network, or the server refuses or garbles them."""


def cached_file(url: HubUrl, name: str = WEIGHTS) -> Path | None:
    """Return a file that the hub's cache holds, without using the network."""
    from huggingface_hub import try_to_load_from_cache

    for folder in (None, _spare_cache(url)):
        found = try_to_load_from_cache(url.repository, name, folder, url.revision)
        if isinstance(found, str):
            return Path(found)
    return None


def _spare_cache(url: HubUrl) -> Path:
    """Return the entry of our own cache that stands in where the hub's cannot be written."""
    return cache_folder("downloads") / hashlib.sha256(url.repository.encode()).hexdigest()[:24]


def _download(url: HubUrl, name: str) -> Path:
    from huggingface_hub import constants, hf_hub_download

    if not is_writable(folder := Path(constants.HF_HUB_CACHE)):
        claim(folder := _spare_cache(url))
    return Path(hf_hub_download(url.repository, name, revision=url.revision, cache_dir=folder))


def hub_file(url: HubUrl, name: str = WEIGHTS, patience: float | None = None) -> Path:
    """Return a checked file in the hub's cache. The folder that holds it is named by its commit.

    A hub that gives no first answer within `patience` seconds is `Unavailable`. The default is the
    client's HF_HUB_ETAG_TIMEOUT. A commit that is in the cache needs no network. A hub that asks
    us to come back later is `ServerBusy`.
    """
    cached = cached_file(url, name)
    if cached and (fault := _fault(cached, url)):
        note(f"{cached}: {fault}, so it is downloaded again")
        _discard(cached)
        cached = None
    if cached and cached.parent.name == url.revision:
        return cached
    try:
        with _stopping_if_busy(url):
            _ask_once(url, name, patience)
            path = _download(url, name)
    except Exception as error:  # from the hub's client, its HTTP library, Xet or the disk
        if cached:  # of a branch, which may have moved since
            return cached
        if isinstance(error, ServerBusy):
            raise
        raise Unavailable(f"{url}: could not download {name} ({_cause(error)})") from error
    if fault := _fault(path, url):
        _discard(path)
        raise Unavailable(f"{url}: could not download {name} (what came {fault})")
    blob = _blob(path)
    for stump in blob.parent.glob(f"{blob.name}.*incomplete"):  # of processes that were killed
        stump.unlink(missing_ok=True)
    return path


def _ask_once(url: HubUrl, name: str, patience: float | None) -> None:
    """Fail at once where the client's download would try again for minutes."""
    from huggingface_hub import constants, get_hf_file_metadata, hf_hub_url

    file_url = hf_hub_url(url.repository, name, revision=url.revision)
    answer = get_hf_file_metadata(file_url, timeout=patience or constants.HF_HUB_ETAG_TIMEOUT)
    if answer.commit_hash is None:
        raise OSError(f"the answer is not a hub's, but {_INTERCEPTED}")


@contextmanager
def _stopping_if_busy(url: HubUrl) -> Iterator[None]:
    """The client would itself sleep for as long as it is asked to, and could not be cancelled."""
    from huggingface_hub import get_session

    if _check_response not in (hooks := get_session().event_hooks["response"]):
        hooks.append(_check_response)
    token = _FETCHING.set(url)
    try:
        yield
    except Exception as error:
        # Xet has an HTTP library of its own, and tells of a status only in words.
        told = re.search(r"HTTP status \w+ error \((\d+)", str(error))
        if (status := int(told[1]) if told else _status(error)) in BUSY_STATUSES:
            raise _busy(url, status, None) from error
        raise
    finally:
        _FETCHING.reset(token)


def _check_response(response: Any) -> None:
    """The client's session is shared with the calling program, whose requests are left alone."""
    if (url := _FETCHING.get()) and response.status_code in BUSY_STATUSES:
        raise _busy(url, response.status_code, retry_after(response.headers))


def _busy(url: HubUrl, status: int | None, pause: float | None) -> ServerBusy:
    return ServerBusy(f"{url}: the hub is busy (status {status})", pause)


def _status(error: Exception) -> int | None:
    return getattr(getattr(error, "response", None), "status_code", None)


def _cause(error: Exception) -> str:
    from huggingface_hub import constants, errors

    if isinstance(error, errors.OfflineModeIsEnabled):
        return "it is not in the hub's cache, and HF_HUB_OFFLINE is set"
    if isinstance(error, OSError) and error.filename:
        return f"{error.filename}: {error.strerror}"
    host = urlsplit(constants.ENDPOINT).hostname or "HF_ENDPOINT"
    if (status := _status(error)) in (401, 403, 404):
        return f"{host} answers {status}: it has no such model, revision or file, or wants a token"
    return f"{host} answers {status}" if status else f"{host}: {first_line(error)}"


def _fault(path: Path, url: HubUrl) -> str | None:
    """Say what is wrong with a file. The client itself compares only its length."""
    try:
        if path.suffix == ".json":
            json.loads(path.read_bytes())
        elif path.suffix == ".safetensors":
            safe_open(path, "numpy")
    except (ValueError, SafetensorError):
        return f"is not a whole {path.suffix} file, but cut short or {_INTERCEPTED}"
    commit = url._replace(revision=path.parent.name)
    expected = {each.sha256 for each in HUB_WEIGHTS if each.url == commit and path.name == WEIGHTS}
    expected.update(re.findall("^[0-9a-f]{64}$", _blob(path).name))  # the hub's name for it
    if expected and expected != {content_hash(path)}:
        return "does not have the published SHA-256"
    return None


def _blob(path: Path) -> Path:
    """Follow one link only: the next leads to a store that names its files by another hash."""
    return path.parent / path.readlink() if path.is_symlink() else path


def _discard(path: Path) -> None:
    for file in (path.resolve(), _blob(path), path):
        with suppress(OSError):  # another worker was first, or the cache is read-only
            file.unlink()
