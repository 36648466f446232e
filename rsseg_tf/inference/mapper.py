"""A model with its settings, which maps any region of a scene: here, or on a Dask worker."""

import hashlib
from collections import deque
from collections.abc import Callable, Generator, Iterator, Mapping, Sequence
from contextlib import ExitStack, closing
from dataclasses import dataclass, field, replace
from itertools import pairwise
from pathlib import Path
from typing import Any, Literal, NamedTuple

import numpy as np

from rsseg_tf.crf.blocks import Guide, block_side, refine_blocks
from rsseg_tf.crf.settings import CrfSettings, choose_settings, read_tuned
from rsseg_tf.datasets.dataset import Dataset
from rsseg_tf.datasets.reader import SceneReader
from rsseg_tf.datasets.view import View
from rsseg_tf.errors import InputError, RunError
from rsseg_tf.inference.engines.choice import engine_name, float_form, open_engine, runs_on_onnx
from rsseg_tf.inference.engines.precision import engine_for, settled
from rsseg_tf.inference.engines.runtimes import BatchEngine, Engine
from rsseg_tf.inference.familiarity import settle_units
from rsseg_tf.inference.settings import PredictSettings
from rsseg_tf.inference.windows.calibration_tiles import calibration_tiles
from rsseg_tf.inference.windows.lattice import Span, blended, faded, with_margins
from rsseg_tf.inference.windows.network import Network, evidence
from rsseg_tf.inference.windows.sliding_window import SlidingWindow, Strip, StripBuffer
from rsseg_tf.raster.classes import IGNORE
from rsseg_tf.raster.grids.boxes import Box
from rsseg_tf.raster.grids.resampler import Resampler
from rsseg_tf.raster.maps.drafts import most_likely
from rsseg_tf.raster.reading.pixels import Pixels
from rsseg_tf.raster.reading.stamps import file_stamps
from rsseg_tf.raster.scene import Scene
from rsseg_tf.saved.card import Card, PredictDefaults
from rsseg_tf.saved.files import content_hash, model_file, read_card
from rsseg_tf.saved.onnx_form.session import precision_of
from rsseg_tf.support.config import validate
from rsseg_tf.support.console import note
from rsseg_tf.support.outputs import StrPath
from rsseg_tf.support.parallel import ordered_map, usable_cores

PANEL_VALUES = 8 * 6144  # classes x columns that are blended at once, which bounds the memory
STRIP_ROWS = 128  # that are resampled at once
STRIP_PIXELS = STRIP_ROWS * 4096  # a wider strip has fewer rows
RESAMPLERS = 2  # threads, each of which holds a strip
LEAST_AGREEMENT = 0.95  # of 8-bit convolutions with float32, on the image that they are to map


class Piece(NamedTuple):
    """A part of the result: (H, W) labels, (classes, H, W) probabilities, or `evidence`."""

    box: Box
    values: np.ndarray
    kind: Literal["labels", "probabilities", "evidence"] = "labels"


@dataclass(frozen=True)
class Source:
    """What is mapped: `pixels` for the network, and the rest on the input's own grid."""

    pixels: Pixels
    image: Pixels  # guides the CRF
    has_data: Callable[[Box], np.ndarray] | None  # where `pixels` alone do not say

    @property
    def is_resampled(self) -> bool:
        return self.pixels.grid.box != self.image.grid.box

    def blanked(
        self, strips: Generator[Strip, None, None], nodata: float
    ) -> Generator[Strip, None, None]:
        with closing(strips):
            for part, values in strips:
                if self.has_data and not (known := self.has_data(part)).all():
                    values[..., ~known] = nodata
                yield part, values


@dataclass(frozen=True)
class Mapper:
    model: Path
    digest: str
    card: Card
    view: View
    engine: str
    window: int
    overlap: float
    tta: bool
    method: str | None = None
    crf: CrfSettings | None = None
    tuned: Mapping[str, Any] = field(default_factory=dict)
    bands: tuple[str, ...] | None = None  # of the images, where a dataset file names them
    margin: int | None = None  # in place of `overlap`
    objects: bool = False  # whether to give the evidence for them too
    precision: str = "float32"
    is_quantized: bool = False  # whether the file, or else `quantized`, has 8 bits already
    quantized: bytes | None = field(default=None, repr=False)  # as ONNX, for one image

    @classmethod
    def load(
        cls, model: StrPath, settings: PredictSettings, dataset: Dataset | None = None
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
        view = card.view(dataset)
        view = view if settings.resample else view.unresampled()
        if settings.crf and refine is None:
            raise InputError("CRF settings were given without --refine")
        digest, tuned = content_hash(path), read_tuned(path.parent)
        tuned = tuned if tuned.get("model") == digest else {}
        crf = choose_settings(refine, tuned, settings.crf, chosen.crf_engine) if refine else None
        name = engine_name(settings.engine, path)
        name = engine_name(engine_for(settings.precision, name), path)
        is_quantized = path.suffix == ".onnx" and precision_of(path) == "int8"
        if is_quantized and settings.precision == "float32":
            raise InputError(f"{path}: has 8 bits, and cannot be run in float32; give its run")
        precision = "int8" if is_quantized else settings.precision
        return cls(
            path,
            digest,
            card,
            view,
            name,
            side,
            chosen.overlap,
            chosen.tta,
            refine,
            crf,
            tuned,
            dataset.bands if dataset else None,
            chosen.margin if settings.overlap is None and not card.fixed_size else None,
            settings.objects is not None,
            settled(precision, card.has_attention, lambda: runs_on_onnx(name, path)),
            is_quantized,
        )

    def calibrated(
        self,
        pixels: Pixels,
        frame: Box,
        name: object,
        inside: Callable[[Box], np.ndarray] | None = None,
    ) -> "Mapper":
        """Return a mapper for this one image, with 8-bit convolutions if they keep its labels."""
        if not self.needs_calibration:
            return self
        from rsseg_tf.inference.engines.calibration import agreement, quantize

        plain = replace(self, precision="float32")
        tiles, others = calibration_tiles(pixels, frame, self.card, inside)
        if not tiles:
            return plain
        try:
            content = quantize(original := float_form(self.model, self.digest), tiles)
        except OSError as error:
            note(f"{name}: is mapped in float32, as the 8-bit model could not be made ({error})")
            return plain
        if precision_of(content) != "int8":
            note(f"{name}: is mapped in float32, as the model has nothing to run in 8 bits")
            return plain
        share = agreement(original, content, len(self.card.table), others)
        found = (
            f"{name}: the 8-bit model agrees with the float one on {share:.2%} of the pixels of "
            f"{len(others)} tile(s)"
        )
        if share < LEAST_AGREEMENT:
            note(f"{found}, which is too few, so it is mapped in float32")
            return plain
        note(found)
        return replace(self, is_quantized=True, quantized=content)

    @property
    def needs_calibration(self) -> bool:
        return self.precision == "int8" and not (self.card.has_attention or self.is_quantized)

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
        as_stored = (self.view.pixel_size, self.view.shrink) != (
            self.card.pixel_size,
            self.card.shrink,
        )
        boxes = [area.box or area.layer for area in scene.areas]
        stated = [boxes, scene.blocks, scene.bands, scene.pixel_size, as_stored]
        parts += [stated] if any(stated) else []
        parts += ["keep_border"] * scene.keep_border
        parts += [] if self.margin is None else [("margin", self.margin)]
        parts += [self.precision] * (self.precision in ("int8", "bfloat16"))
        parts += ["calibrated on this scene"] * self.needs_calibration
        return hashlib.sha256(repr(parts).encode()).hexdigest()[:32]

    def open(self, stack: ExitStack, scene: Scene) -> SceneReader:
        reader = SceneReader(stack, scene, self.view)
        settle_units(self.card, reader)
        return reader

    def source(self, stack: ExitStack, scene: Scene) -> Source:
        pixels = self.open(stack, scene)
        # A reader of its own, as the windows are read on another thread.
        beside = SceneReader(stack, scene, replace(self.view.unresampled(), heights=()))
        has_data = beside.has_data if pixels.is_resampled else beside.region.mask
        plain = beside.region.is_whole and not pixels.is_resampled
        return Source(pixels, beside.image, None if plain else has_data)

    def sliding_window(self) -> SlidingWindow:
        rims = self.objects and self.card.rim > 0
        network = Network(self.running(), len(self.card.table), self.tta, rims)
        return SlidingWindow(network, self.card.means, self.lattice, self.margin is not None)

    def running(self) -> Engine | BatchEngine:
        any_size = self.margin is not None
        return open_engine(
            self.model,
            self.digest,
            self.engine,
            self.window,
            any_size,
            "float32" if self.needs_calibration else self.precision,
            self.quantized,
        )

    def lattice(self, length: int) -> list[Span]:
        if self.margin is None:
            return blended(length, self.window, self.overlap)
        spans = with_margins(length, self.window, self.margin, self.card.stride)
        # Attention makes two windows differ everywhere, so a cut between them would show.
        return faded(spans) if self.card.has_attention else spans

    def map_scene(
        self, scene: Scene, regions: Sequence[Box], probabilities: bool
    ) -> Generator[Piece, None, None]:
        with ExitStack() as stack:
            source = self.source(stack, scene)
            for region in regions:
                yield from self.map_region(source, region, probabilities)

    def map_region(self, source: Source, region: Box, probabilities: bool) -> Iterator[Piece]:
        """Yield the labels of `region`, and its unrefined probabilities if asked for."""
        guide = Guide(source.image, self.crf) if self.crf else None
        try:
            for panel in self._panels(source, region):
                yield from self._map_panel(source, panel, guide, probabilities)
        except MemoryError:
            raise RunError(
                f"out of memory with windows of {self.window} px; lower --window"
            ) from None

    def _map_panel(
        self, source: Source, panel: Box, guide: Guide | None, probabilities: bool
    ) -> Iterator[Piece]:
        """A function of its own, so that a panel's scores are freed before the next is begun."""
        scene, classes = source.image.grid.box, len(self.card.table)
        if not (guide or probabilities or self.objects):
            with closing(self._labels(source, panel)) as strips:
                yield from (Piece(*strip) for strip in strips)
            return
        outer = panel.grown(self.crf.margin if self.crf else 0).clipped(scene)
        with closing(self.strips(source, outer)) as strips:
            for box, labels, values in self._labelled(strips, panel, scene, guide):
                yield Piece(box, labels)
                if probabilities:
                    yield Piece(box, values[:classes], "probabilities")
                if self.objects:
                    yield Piece(box, evidence(labels, values, classes), "evidence")

    def _panels(self, source: Source, region: Box) -> list[Box]:
        """Cut a region into columns, if possible between windows so that none is run twice."""
        classes, zoom = len(self.card.table), source.pixels.grid.width / source.image.grid.width
        side, least_zoom = block_side(classes, self.crf), 0.5 if self.crf else 0.25
        width = (
            max(1, int(min(PANEL_VALUES // classes, 6144) / max(zoom, least_zoom)) // side) * side
        )
        if self.crf or self.margin is None or zoom != 1:
            return list(region.blocks(region.shape[0], width))
        spans = self.lattice(source.pixels.grid.width)
        inner = [span.first for span in spans if region.left < span.first < region.right]
        each = max(1, width // self.window)
        cuts = [region.left, *inner[each - 1 :: each], region.right]
        return [Box(region.top, left, region.bottom, right) for left, right in pairwise(cuts)]

    def strips(self, source: Source, box: Box) -> Generator[Strip, None, None]:
        """Yield the probabilities of `box` from the top, on the input's own grid."""
        strips = (
            self._resampled(source, box, lambda planes: planes)
            if source.is_resampled
            else self.sliding_window().strips(source.pixels, box)
        )
        return source.blanked(strips, np.nan)

    def _labels(self, source: Source, box: Box) -> Generator[Strip, None, None]:
        strips = (
            self._resampled(source, box, most_likely)
            if source.is_resampled
            else self.sliding_window().labels(source.pixels, box)
        )
        return source.blanked(strips, IGNORE)

    def _resampled(
        self, source: Source, box: Box, finish: Callable[[np.ndarray], np.ndarray]
    ) -> Generator[Strip, None, None]:
        """Yield what `finish` makes of the probabilities, once they are on the input's own grid."""
        back = Resampler(source.pixels.grid.box.shape, source.image.grid.box.shape)
        height = min(STRIP_ROWS, max(1, STRIP_PIXELS // box.shape[1]))

        def work(strip: Strip) -> Strip:
            return strip[0], finish(back(strip[1], strip[0]))

        with closing(self.sliding_window().strips(source.pixels, back.needs(box))) as windows:
            buffer, rows = StripBuffer(windows), box.blocks(height, box.shape[1])
            parts = ((part, buffer.read(back.needs(part))) for part in rows)
            yield from ordered_map(work, parts, min(usable_cores(), RESAMPLERS))

    def _labelled(
        self, strips: Iterator[Strip], panel: Box, scene: Box, guide: Guide | None
    ) -> Iterator[tuple[Box, np.ndarray, np.ndarray]]:
        """Yield boxes with their labels and their unrefined planes."""
        classes = len(self.card.table)
        if guide is None or self.crf is None or self.method is None:
            yield from ((box, most_likely(values[:classes]), values) for box, values in strips)
            return
        buffer, unrefined = StripBuffer(strips), deque[Strip]()

        def read(outer: Box) -> np.ndarray:
            unrefined.append((outer, values := buffer.read(outer)))
            return values[:classes]

        boxes = panel.blocks(block_side(classes, self.crf))
        for box, labels in refine_blocks(boxes, read, guide, scene, self.method, self.crf):
            outer, values = unrefined.popleft()
            yield box, labels, values[:, *box.within(outer)]
