"""An image that is ready to be taught on."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import closing
from dataclasses import dataclass, replace
from functools import cached_property, lru_cache
from typing import NamedTuple, TypeVar

import numpy as np

from rsseg_tf.datasets.reader import SceneReader
from rsseg_tf.inference.predictor import Predictor, grid_of
from rsseg_tf.saved.metadata import CLIPPED_AT, Channel, ModelMetadata
from rsseg_tf.support.cache_space import trim
from rsseg_tf.support.console import progress
from rsseg_tf.support.digest import digest_of
from rsseg_tf.support.feature_cache import FeatureCache
from rsseg_tf.support.parallel import ordered_map, usable_cores
from rsseg_tf.teaching.features.embedding import Embedding, described, fit_embedding
from rsseg_tf.teaching.features.extractor import Encoder, FeatureExtractor
from rsseg_tf.teaching.features.metadata import having_seen, measured, patch_of
from rsseg_tf.teaching.features.store import FeatureStore
from rsseg_tf.teaching.features.windows import Place, Window, Windows

METHOD = 2  # raise it when what is cached changes
FITTED_PATCHES = 12_000
Result = TypeVar("Result")


def threads() -> int:
    return min(usable_cores(), 4)


def each_place(
    places: Sequence[Place], work: Callable[[Place], Result], label: str
) -> Iterator[Result]:
    results = ordered_map(work, places, threads())
    with closing(results), progress(label, len(places)) as advance:
        for result in results:
            advance()
            yield result


def each_window(
    windows: Windows, places: Sequence[Place], work: Callable[[Window], Result], label: str
) -> Iterator[Result]:
    return each_place(places, lambda place: work(windows.read(place)), label)


class PreparedWindow(NamedTuple):
    """All of a window that does not depend on the samples."""

    valid: np.ndarray
    cells: np.ndarray
    prior: np.ndarray
    shares: np.ndarray


@dataclass(frozen=True)
class SceneFeatures:
    """`surveyed` are the windows that stand for the image: all, or some of a large one."""

    windows: Windows
    store: FeatureStore
    surveyed: list[Place]
    kept: int = 0  # how many `prepared` windows stay in memory

    @cached_property
    def prepared(self) -> Callable[[Place], PreparedWindow | None]:
        """It gives None for a window without data."""
        return lru_cache(self.kept)(self._prepare)

    def _prepare(self, place: Place) -> PreparedWindow | None:
        window, store = self.windows.read(place), self.store
        if not window.valid.any():
            return None
        shares = store.embedding.shares(store.standardised(window.x))
        return PreparedWindow(window.valid, *store.of(window.x), shares)

    @property
    def reader(self) -> SceneReader:
        return self.windows.reader

    @property
    def extractor(self) -> FeatureExtractor:
        return self.store.extractor


def survey_scene(
    reader: SceneReader,
    metadata: ModelMetadata,
    encoder: Encoder | None,
    base: Predictor | None,
    key: str,
) -> SceneFeatures:
    """Survey the image, unless the cache has that under `key`.

    Without a `base`, it completes the metadata.
    """
    cache = FeatureCache(digest_of(METHOD, key)[:32])
    windows = Windows(reader, metadata)
    if stored := cache.get("survey"):
        places = [(row, column) for row, column in stored.pop("places").tolist()]
        channels = [Channel.model_validate_json(text) for text in stored.pop("channels")]
    else:
        places, channels = measured(metadata, windows)
    if base is None:
        metadata = metadata.with_channels(channels)
        windows = Windows(reader, metadata)
    else:
        metadata = having_seen(metadata, channels)
        base = replace(base, grid=grid_of(metadata), tta=False)
    extractor = FeatureExtractor(metadata, patch_of(metadata), encoder, base)
    if stored:
        return SceneFeatures(windows, FeatureStore(extractor, Embedding(**stored), cache), places)
    store = _surveyed(windows, places, channels, extractor, cache)
    texts = np.array([channel.model_dump_json() for channel in channels])
    cache.put("survey", store.embedding._asdict() | {"places": np.array(places), "channels": texts})
    trim()
    return SceneFeatures(windows, store, places)


def _surveyed(
    windows: Windows,
    places: list[Place],
    channels: list[Channel],
    extractor: FeatureExtractor,
    cache: FeatureCache,
) -> FeatureStore:
    mean = extractor.normalised(np.array([channel.mean for channel in channels], np.float32))
    pairs = list(zip(channels, extractor.metadata.channels, strict=True))
    clipped, patch = np.array([own.clipped or fed.clipped for own, fed in pairs]), extractor.patch
    spreads = [
        (CLIPPED_AT * fed.std if fed.clipped else own.scale) / fed.scale for own, fed in pairs
    ]
    std = np.array(spreads, np.float32)
    most = -(-FITTED_PATCHES // len(places))

    def describe(window: Window) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        pixels, rng = (
            (extractor.normalised(window.x) - mean) / std,
            np.random.default_rng(window.place),
        )
        whole = described(pixels, extractor.tokens(window.x), patch)
        rows, columns = rng.choice(
            np.argwhere(window.valid), min(most, window.valid.sum()), False
        ).T
        cells = np.unique(rows // patch * whole.shape[1] + columns // patch)
        kept = np.clip(whole, -6e4, 6e4).astype(np.float16)
        return kept, whole.reshape(-1, whole.shape[2])[cells], pixels[rows, columns]

    wholes, *samples = zip(
        *each_window(windows, places, describe, "looking at the image"), strict=True
    )
    patches, pixels = map(np.concatenate, samples)
    fading = extractor.base is not None
    embedding = fit_embedding(patches, pixels, (mean, std), patch, fading, np.flatnonzero(clipped))
    store, by_place = (
        FeatureStore(extractor, embedding, cache),
        dict(zip(places, wholes, strict=True)),
    )
    for _ in each_window(
        windows, places, lambda w: store.of(w.x, by_place.pop(w.place)), "keeping features"
    ):
        pass
    return store
