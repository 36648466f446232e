"""Fingerprints of what a taught map comes from, by content and not by a file's name or date."""

import hashlib
import zipfile
from collections.abc import Callable
from contextlib import ExitStack, suppress
from functools import cached_property, lru_cache
from pathlib import Path

import h5py
import numpy as np

from rsseg_tf.datasets.reader import SceneReader
from rsseg_tf.errors import InputError, listing
from rsseg_tf.raster.reading.image import ImageReader
from rsseg_tf.raster.reading.stamps import backing_files, file_stamps
from rsseg_tf.raster.scene import Scene
from rsseg_tf.saved.files import WEIGHTS, read_metadata
from rsseg_tf.saved.metadata import ModelMetadata
from rsseg_tf.support.console import progress
from rsseg_tf.support.digest import digest_of
from rsseg_tf.support.remote.remote_file import InputPath

HASHED_PIXELS = 64_000_000  # a larger image is known by its files' sizes and dates
CONTEXT = 512  # the model's pixels around the area, which its windows may reach
Stamps = tuple[tuple[int, int, int] | None, ...]


def model_digest(path: InputPath) -> str:
    """Return a hash of a .keras file's weights and class names, which saving it again keeps."""
    digest = hashlib.sha256(ascii(read_metadata(path).table.names).encode())

    def add(_: str, entry: object) -> None:
        if isinstance(entry, h5py.Dataset):
            digest.update(np.asarray(entry).tobytes())

    try:
        with zipfile.ZipFile(path) as file, h5py.File(file.open(WEIGHTS)) as weights:
            weights.visititems(add)
    except (OSError, KeyError, zipfile.BadZipFile):
        raise InputError(f"{path}: its weights are damaged; copy it again") from None
    return digest.hexdigest()[:32]


def picture_digest(scene: Scene) -> str:
    """Return a hash of some pixels, which tells apart two pictures that have no coordinates."""
    with ExitStack() as stack:
        image = ImageReader(stack, scene.image)
        parts = (image.read(box)[0].tobytes() for box in image.grid.box.squares(128, 4))
        return hashlib.sha256(b"".join(parts)).hexdigest()[:32]


class Provenance:
    """The image, heights, area and model to correct, as they were when this was made.

    `opening` gives a new reader of the scene, and `metadata` says how it is read.
    """

    def __init__(
        self,
        scene: Scene,
        opening: Callable[[ExitStack], SceneReader],
        metadata: ModelMetadata,
        base: InputPath | None,
    ) -> None:
        self._scene, self._opening, self._metadata, self._base = scene, opening, metadata, base
        self._rasters = [*scene.image, *filter(None, (scene.dsm, scene.ndsm))]
        others = [area.path for area in scene.areas if area.path] + ([base] if base else [])
        self._files = [
            [Path(file) for path in paths if isinstance(path, Path) for file in backing_files(path)]
            for paths in (self._rasters, others)
        ]
        self._first = self._seen = self._stamps()
        self._is_same, self._pixels = True, lru_cache(2)(self._pixel_digest)

    def _stamps(self) -> list[Stamps]:
        return [tuple(map(_stamp, files)) for files in self._files]

    @cached_property
    def digest(self) -> str:
        found = self._measure(self._first[0])
        if self._stamps()[0] != self._first[0]:
            raise self._changed()
        return found

    def check(self) -> None:
        """Refuse to go on once a file has another content."""
        if (now := self._stamps()) != self._seen:
            before, is_same = self.digest, False
            with suppress(InputError):
                is_same = self._measure(now[0]) == before
            self._seen, self._is_same = now, is_same
        if not self._is_same:
            raise self._changed()

    def _changed(self) -> InputError:
        files = (file for files in self._files for file in files)
        pairs = zip(files, sum(self._first, ()), sum(self._stamps(), ()), strict=True)
        changed = [file for file, then, now in pairs if then != now] or self._scene.image
        return InputError(
            f"{listing(changed, 2)}: has changed since this command began; end it with Ctrl+C, "
            "and run it again"
        )

    def _measure(self, stamps: Stamps) -> str:
        with ExitStack() as stack:
            outline = self._opening(stack).region.outline.wkb
        metadata = self._metadata.model_dump(exclude={"table"})
        base = self._base and model_digest(self._base)
        return digest_of(self._pixels(stamps), outline, metadata, base)

    def _pixel_digest(self, _: Stamps) -> str:
        with ExitStack() as stack:
            reader = self._opening(stack)
            reader = SceneReader(stack, self._scene, reader.view.unresampled())
            grid, margin = reader.native, round(CONTEXT * self._metadata.shrink)
            how = (grid.transform[:6], str(grid.crs), reader.pixel_size, reader.bands)
            digest = hashlib.sha256(ascii([how, self._scene.keep_border]).encode())
            parts = [part.grown(margin).clipped(grid.box) for part in reader.require_region()]
            if (total := sum(part.area for part in parts)) > HASHED_PIXELS:
                # A GIS keeps statistics in an .aux.xml, so that changes when it shows the image.
                stamps = [own[1:] for own in file_stamps(self._rasters) if ".aux." not in own[0]]
                return digest_of(digest.hexdigest(), stamps, self._scene.bands)
            with progress("reading the image", total) as advance:
                for box in (box for part in parts for box in part.strips(1 << 20)):
                    data, heights, valid = reader.read_parts(box)
                    for array in (data, *heights, np.packbits(valid)):
                        digest.update(np.ascontiguousarray(array).data)
                    advance(box.area)
        return digest.hexdigest()


def _stamp(path: Path) -> tuple[int, int, int] | None:
    with suppress(OSError):
        return (own := path.stat()).st_size, own.st_mtime_ns, own.st_ctime_ns
    return None
