"""The weights file that a source names: a URL on the hub, a folder, or the file itself."""

import json
import os
from contextlib import suppress
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from safetensors import SafetensorError
from safetensors.numpy import load_file

from rsseg_tf.errors import InputError, first_line, listing
from rsseg_tf.published.catalogue import HUB_WEIGHTS, name_of, names_for, with_pinned_revision
from rsseg_tf.published.hub import CONFIG, WEIGHTS, Unavailable, cached_file, hub_file
from rsseg_tf.published.hub_url import HubUrl, is_hub_url, parse_hub_url
from rsseg_tf.published.retry import retry_while_busy
from rsseg_tf.support.checksums import content_hash
from rsseg_tf.support.outputs import StrPath, as_path

FOLDER_VARIABLE = "RSSEG_TF_WEIGHTS"  # names a folder of `rsseg-tf weights --out`


class WeightsFile(NamedTuple):
    path: Path
    source: str
    revision: str | None = None

    def origin(self) -> dict[str, str | None]:
        """Return what a run records. A copy of built-in weights is known by its checksum."""
        sha256 = content_hash(self.path)
        known = {entry.sha256: entry.url.revision for entry in HUB_WEIGHTS}
        revision = self.revision or known.get(sha256)
        return {"source": self.source, "revision": revision, "sha256": sha256}

    def config(self) -> dict[str, Any]:
        """Return the publisher's description of the network, where it lies beside the weights."""
        path = self.path.with_name(CONFIG)
        if self.path.name != WEIGHTS or not path.is_file():
            return {}
        try:
            return dict(json.loads(path.read_bytes()))
        except (OSError, ValueError, TypeError) as error:
            raise InputError(f"{path}: cannot be read ({first_line(error)})") from None

    def tensors(self) -> dict[str, np.ndarray]:
        try:
            return load_file(self.path)
        except (SafetensorError, OSError, TypeError) as error:
            raise InputError(
                f"{self.path}: is not a whole .safetensors file ({first_line(error)})"
            ) from None

    def other_network(self, wanted: str, why: str) -> InputError:
        return InputError(f"{self.source}: not weights of {wanted} ({why})")

    def check_finite(self, tensors: dict[str, np.ndarray]) -> None:
        if broken := [key for key, value in tensors.items() if not np.isfinite(value).all()]:
            raise InputError(
                f"{self.source}: has values that are not finite in {listing(broken, 2)}"
            )


def find_weights(
    source: StrPath, backbone: str = "", top: bool = False, patience: float | None = None
) -> WeightsFile:
    """Return the file of a source, downloaded if need be. `patience` is that of `hub_file`.

    `backbone` and `top` choose among the weights in a folder of `rsseg-tf weights --out`.
    """
    if not is_hub_url(source):
        path = local_file(source, backbone, top)
        if not path.is_file():
            raise InputError(
                f"{path}: no such weights file; expected a file, a folder, hf://owner/name "
                "or 'imagenet'"
            )
        return WeightsFile(path, str(path))
    url = with_pinned_revision(parse_hub_url(source))
    if copy := _in_weights_folder(url):
        return WeightsFile(copy, str(url._replace(revision=None)), url.revision)
    return retry_while_busy(lambda: _from_hub(url, patience))


def _from_hub(url: HubUrl, patience: float | None) -> WeightsFile:
    path = hub_file(url, patience=patience)
    commit = url._replace(revision=path.parent.name)
    with suppress(Unavailable):  # not every model has one
        hub_file(commit, CONFIG, patience)
    return WeightsFile(path, str(url._replace(revision=None)), commit.revision)


def local_copy(url: HubUrl) -> Path | None:
    """Return the weights of a URL if this machine has them, without using the network."""
    return _in_weights_folder(url) or cached_file(url)


def _in_weights_folder(url: HubUrl) -> Path | None:
    folder, name = os.environ.get(FOLDER_VARIABLE), name_of(url)
    if not (folder and name and (path := as_path(folder) / name / WEIGHTS).is_file()):
        return None
    entry = next(entry for entry in HUB_WEIGHTS if entry.url == url)
    if entry.sha256 not in (None, content_hash(path)):
        raise InputError(
            f"{path}: does not have the published SHA-256; fetch it again with --overwrite, "
            f"or unset {FOLDER_VARIABLE}"
        )
    return path


def local_file(source: StrPath, backbone: str = "", top: bool = False) -> Path:
    """Return the weights file of a folder, or else the path as it is."""
    path = as_path(source)
    if not path.is_dir():
        return path
    for folder in (path, *(path / name for name in names_for(backbone, top))):
        if (folder / WEIGHTS).is_file():
            return folder / WEIGHTS
        found = sorted([*folder.glob("*.safetensors"), *folder.glob("*.h5")])
        if len(found) > 1:
            raise InputError(
                f"{folder}: holds several weights files ({listing(f.name for f in found)}); "
                "name one of them"
            )
        if found:
            return found[0]
    inside = f", and no folder {backbone} with one" if backbone else ""
    raise InputError(f"{path}: holds no .safetensors or .h5 file{inside}")


def is_safetensors(path: Path) -> bool:
    """Tell by the name, or by the content where a cache has named the file after its hash."""
    if not path.suffix:
        with suppress(OSError), path.open("rb") as file:
            return file.read(9)[8:] == b"{"
    return path.suffix == ".safetensors"
