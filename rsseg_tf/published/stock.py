"""`weights`: which published weights this machine has, and fetching them ahead."""

import filecmp
import shutil
from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

from rsseg_tf.errors import InputError, listing, unknown
from rsseg_tf.published.catalogue import (
    BUILT_IN,
    HubWeights,
    KerasWeights,
    name_of,
    with_pinned_revision,
)
from rsseg_tf.published.files import find_weights, local_copy
from rsseg_tf.published.hub import CONFIG, WEIGHTS
from rsseg_tf.published.hub_url import HubUrl, is_hub_url, parse_hub_url
from rsseg_tf.published.keras_cache import cache_path, keras_file
from rsseg_tf.support.outputs import StrPath, as_path, atomic, check_output


class PublishedWeights(NamedTuple):
    name: str
    address: str
    licence: str | None  # known for the built-in names
    path: Path | None  # where this machine has the file


def weights(
    names: Sequence[str] = (), out: StrPath | None = None, *, overwrite: bool = False
) -> list[PublishedWeights]:
    """List the built-in weights, or fetch `names`: built-in ones, or hf://owner/name[@revision].

    They go to the cache of the hub or of Keras. With `out`, each is also copied to a folder of its
    name in there, and `out` can then be given as `pretrained` on a machine without a network.
    A file in there that has other content is replaced only with `overwrite`.
    """
    if not names and out is not None:
        raise InputError(
            f"name the weights to put into {out}; choose from: {listing(BUILT_IN, 20)}"
        )
    if not names:
        return [_listed(name, entry) for name, entry in BUILT_IN.items()]
    wanted = [_named(name) for name in ([names] if isinstance(names, str) else names)]
    folder = None if out is None else as_path(out)
    if folder:
        check_output(folder / wanted[0][0] / WEIGHTS, [], overwrite=True)
    return [_fetched(name, entry, folder, overwrite) for name, entry in wanted]


def _listed(name: str, entry: HubWeights | KerasWeights) -> PublishedWeights:
    path = local_copy(entry.url) if isinstance(entry, HubWeights) else cache_path(entry)
    here = path if path and path.is_file() else None
    return PublishedWeights(name, str(entry.url), entry.licence, here)


def _named(name: str) -> tuple[str, HubWeights | KerasWeights | HubUrl]:
    if name in BUILT_IN:
        return name, BUILT_IN[name]
    if "/" not in name:
        raise InputError(f"{unknown('weights', name, BUILT_IN)} (or give hf://owner/name)")
    url = with_pinned_revision(parse_hub_url(name if is_hub_url(name) else f"hf://{name}"))
    if known := name_of(url):
        return known, BUILT_IN[known]
    return str(url).removeprefix("hf://").replace("/", "--"), url


def _fetched(
    name: str, entry: HubWeights | KerasWeights | HubUrl, out: Path | None, overwrite: bool
) -> PublishedWeights:
    if isinstance(entry, HubUrl):
        file, licence = find_weights(str(entry)), None
    else:
        file = find_weights(str(entry.url)) if isinstance(entry, HubWeights) else keras_file(entry)
        licence = entry.licence
    path = file.path
    if out:
        # The weights come last, so that a folder that has them is whole.
        _copy([path.with_name(CONFIG), path] if file.config() else [path], out / name, overwrite)
        path = out / name / path.name
    url = f"{file.source}@{file.revision}" if file.revision else file.source
    return PublishedWeights(name, url, licence, path)


def _copy(files: Sequence[Path], folder: Path, overwrite: bool) -> None:
    def is_there(file: Path) -> bool:
        return (copy := folder / file.name).is_file() and filecmp.cmp(file, copy, shallow=False)

    missing = [file for file in files if not is_there(file)]
    for file in missing:
        check_output(folder / file.name, [], overwrite)
    for file in missing:
        with atomic(folder / file.name) as draft:
            shutil.copyfile(file, draft)
