"""A model with its settings, which maps any region of a scene: here, or on a Dask worker."""

import hashlib
from collections import deque
from collections.abc import Generator, Iterator, Mapping
from contextlib import ExitStack, closing
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from rsseg_tf.crf.blocks import Guide, block_side, refine_blocks
from rsseg_tf.crf.settings import CrfSettings, choose_settings, read_tuned
from rsseg_tf.datasets.reader import SceneReader
from rsseg_tf.errors import InputError, RunError, listing
from rsseg_tf.inference.engines import engine_name, open_engine
from rsseg_tf.inference.settings import PredictSettings
from rsseg_tf.inference.sliding import SlidingWindow, Strip, StripBuffer
from rsseg_tf.raster.geometry import Box
from rsseg_tf.raster.imagery import ImageReader
from rsseg_tf.raster.maps import most_likely
from rsseg_tf.raster.pixels import Pixels, sample_values
from rsseg_tf.raster.scene import Scene
from rsseg_tf.raster.source import file_stamps
from rsseg_tf.saved.card import Card, PredictDefaults
from rsseg_tf.saved.files import content_hash, model_file, read_card
from rsseg_tf.support.config import validate
from rsseg_tf.support.console import note
from rsseg_tf.support.outputs import StrPath

PANEL_VALUES = 8 * 6144  # classes x columns that are blended at once, which bounds the memory


class Piece(NamedTuple):
    """A part of the result: (H, W) labels, or (classes, H, W) probabilities."""

    box: Box
    values: np.ndarray


@dataclass(frozen=True)
class Mapper:
    model: Path
    digest: str
    card: Card
    engine: str
    window: int
    overlap: float
    tta: bool
    method: str | None = None
    crf: CrfSettings | None = None
    tuned: Mapping[str, Any] = field(default_factory=dict)
    bands: tuple[str, ...] | None = None  # of the images, where a dataset file names them

    @classmethod
    def load(
        cls, model: StrPath, settings: PredictSettings, bands: tuple[str, ...] | None = None
    ) -> "Mapper":
        """Read a model's card, check the settings against it, and fill in its defaults."""
        path = model_file(model).absolute()
        card, refine = read_card(path), settings.refine
        given = {"window": settings.window, "overlap": settings.overlap, "tta": settings.tta}
        values = card.predict.model_dump() | {k: v for k, v in given.items() if v is not None}
        chosen = validate(PredictDefaults, values, "predict")
        side = chosen.window or card.tile
        if side % card.stride or (card.fixed_size and side != card.tile):
            works = card.tile if card.fixed_size else -(-side // card.stride) * card.stride
            raise InputError(f"--window {side} does not fit this network; {works} would work")
        if bands and (missing := [name for name in card.band_names if name not in bands]):
            raise InputError(
                f"{path}: needs the bands {listing(missing)}, "
                f"but the dataset has {listing(bands, 16)}"
            )
        if settings.crf and refine is None:
            raise InputError("CRF settings were given without --refine")
        digest, tuned = content_hash(path), read_tuned(path.parent)
        tuned = tuned if tuned.get("model") == digest else {}
        crf = choose_settings(refine, tuned, settings.crf, chosen.crf_engine) if refine else None
        name = engine_name(settings.engine, path)
        return cls(
            path,
            digest,
            card,
            name,
            side,
            chosen.overlap,
            chosen.tta,
            refine,
            crf,
            tuned,
            bands,
        )

    def signature(self, scene: Scene) -> str:
        """Identify the model, the settings and the input files that decide a scene's map."""
        files = [(Path(name).name, *stamp) for name, *stamp in file_stamps(scene.inputs)]
        parts = [
            self.digest,
            self.window,
            self.overlap,
            self.tta,
            self.method,
            self.crf,
            self.bands,
            files,
        ]
        return hashlib.sha256(repr(parts).encode()).hexdigest()[:32]

    def open(self, stack: ExitStack, scene: Scene) -> SceneReader:
        card = self.card
        layouts = [self.bands] if self.bands else [card.dataset_bands, card.band_names]
        return SceneReader(stack, scene, layouts, card.band_names, card.height_names)

    def warn_if_unfamiliar(self, pixels: Pixels, source: object) -> None:
        """Warn of values far from those in training, such as 16 bits for an 8-bit model."""
        for channel, values in zip(self.card.channels, sample_values(pixels), strict=True):
            if values.size == 0:
                continue
            low, high = np.percentile(values, (1, 99))
            span = channel.high - channel.low
            beyond = high > channel.high + span or low < channel.low - span
            squeezed = channel in self.card.bands and (
                high < channel.mean - channel.std and high - low < channel.std / 15
            )
            if beyond or squeezed:
                note(
                    f"warning: {source}: {channel.name} ranges from {low:g} to {high:g}, but the "
                    f"model was trained on {channel.low:g} to {channel.high:g}; rescale the "
                    "image or fine-tune the model"
                )
                return

    def sliding_window(self) -> SlidingWindow:
        engine = open_engine(self.model, self.digest, self.engine, self.window)
        return SlidingWindow(
            engine, len(self.card.table), self.card.means, self.window, self.overlap, self.tta
        )

    def map_scene(
        self, scene: Scene, region: Box | None, probabilities: bool
    ) -> Generator[Piece, None, None]:
        with ExitStack() as stack:
            pixels = self.open(stack, scene)
            # A reader of its own, as the windows are read on another thread.
            image = ImageReader(stack, scene.image, [pixels.image.bands]) if self.crf else pixels
            yield from self.map_region(pixels, image, region or pixels.grid.box, probabilities)

    def map_region(
        self, pixels: Pixels, image: Pixels, region: Box, probabilities: bool
    ) -> Iterator[Piece]:
        """Yield the labels of `region`, and its unrefined probabilities if asked for."""
        classes, scene = len(self.card.table), pixels.grid.box
        side = block_side(classes, self.crf)
        width = max(1, min(PANEL_VALUES // classes, 6144) // side) * side
        guide = Guide(image, self.crf) if self.crf else None
        for panel in region.blocks(region.shape[0], width):
            outer = panel.grown(self.crf.margin if self.crf else 0).clipped(scene)
            try:
                borrow = guide is None and not probabilities
                with closing(self.sliding_window().strips(pixels, outer, borrow)) as strips:
                    yield from self._pieces(strips, panel, scene, guide, probabilities)
            except MemoryError:
                raise RunError(
                    f"out of memory with windows of {self.window} px; lower --window"
                ) from None

    def _pieces(
        self,
        strips: Iterator[Strip],
        panel: Box,
        scene: Box,
        guide: Guide | None,
        probabilities: bool,
    ) -> Iterator[Piece]:
        if guide is None or self.crf is None or self.method is None:
            for box, values in strips:
                yield Piece(box, most_likely(values))
                if probabilities:
                    yield Piece(box, values)
            return
        buffer, unrefined = StripBuffer(strips), deque[Strip]()

        def read(outer: Box) -> np.ndarray:
            values = buffer.read(outer)
            if probabilities:
                unrefined.append((outer, values))
            return values

        boxes = panel.blocks(block_side(len(self.card.table), self.crf))
        for box, labels in refine_blocks(boxes, read, guide, scene, self.method, self.crf):
            yield Piece(box, labels)
            if probabilities:
                outer, values = unrefined.popleft()
                yield Piece(box, values[:, *box.within(outer)])
