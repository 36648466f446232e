"""A model that maps any region of a scene: here, or on a Dask worker."""

from collections import deque
from collections.abc import Callable, Generator, Iterator, Mapping, Sequence
from contextlib import ExitStack, closing
from dataclasses import dataclass, field, replace
from itertools import pairwise
from pathlib import Path
from typing import Any, Generic, Literal, NamedTuple, Protocol, TypeVar, Unpack

import numpy as np

from rsseg_tf.crf.blocks import Guide, block_side, refine_blocks
from rsseg_tf.crf.settings import CrfSettings, choose_settings, read_tuned
from rsseg_tf.datasets.dataset import Dataset
from rsseg_tf.datasets.reader import SceneReader
from rsseg_tf.datasets.view import View
from rsseg_tf.errors import InputError, RunError
from rsseg_tf.inference.domain_shift import settle_units
from rsseg_tf.inference.engines.model_file import ModelFile
from rsseg_tf.inference.engines.runtimes import BatchEngine, Engine
from rsseg_tf.inference.options import PredictOptions
from rsseg_tf.inference.windows.calibration_tiles import calibration_tiles
from rsseg_tf.inference.windows.network import Network, evidence
from rsseg_tf.inference.windows.sliding_window import SlidingWindow, Strip, StripBuffer
from rsseg_tf.inference.windows.window_grid import WindowGrid
from rsseg_tf.raster.classes import IGNORE
from rsseg_tf.raster.grids.boxes import Box
from rsseg_tf.raster.grids.resampler import Resampler
from rsseg_tf.raster.maps.writer import most_likely
from rsseg_tf.raster.reading.pixels import Pixels
from rsseg_tf.raster.reading.stamps import file_stamps
from rsseg_tf.raster.scene import Scene
from rsseg_tf.saved.files import model_file, read_metadata
from rsseg_tf.saved.metadata import ModelMetadata, PredictDefaults
from rsseg_tf.support.config import validate
from rsseg_tf.support.digest import digest_of
from rsseg_tf.support.keywords import with_defaults
from rsseg_tf.support.outputs import StrPath
from rsseg_tf.support.parallel import ordered_map, usable_cores

PANEL_VALUES = 8 * 6144  # classes x columns that are blended at once, which bounds the memory
STRIP_ROWS = 128  # that are resampled at once
STRIP_PIXELS = STRIP_ROWS * 4096  # a wider strip has fewer rows
RESAMPLERS = 2  # threads, each of which holds a strip


class MapBlock(NamedTuple):
    """A part of the result: (H, W) labels, (classes, H, W) probabilities, or `evidence`."""

    box: Box
    values: np.ndarray
    kind: Literal["labels", "probabilities", "evidence"] = "labels"


@dataclass(frozen=True)
class InputPixels:
    """What is mapped: `pixels` for the network, and the rest on the input's own grid."""

    pixels: Pixels
    image: Pixels  # guides the CRF
    has_data: Callable[[Box], np.ndarray] | None  # where `pixels` alone do not say

    @classmethod
    def of(cls, reader: SceneReader) -> "InputPixels":
        return cls(reader, reader.image, reader.mappable)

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


class EngineSource(Protocol):
    def open(self, window: int, any_size: bool) -> Engine | BatchEngine:
        """Return an engine for square windows, or with `any_size` for all up to that side."""


Supplier = TypeVar("Supplier", bound=EngineSource)


def grid_of(metadata: ModelMetadata, chosen: PredictDefaults | None = None) -> WindowGrid:
    """Return the model's own windows, or those that were `chosen`."""
    own = chosen or metadata.predict
    margin = None if metadata.fixed_size else own.margin
    kind = (metadata.stride, metadata.has_attention, metadata.whole_windows)
    return WindowGrid(own.window or metadata.tile, own.overlap, margin, *kind)


@dataclass(frozen=True)
class Predictor(Generic[Supplier]):
    """A model's metadata, a grid of windows and an engine, with what is wanted of them."""

    metadata: ModelMetadata
    grid: WindowGrid
    engine: Supplier
    view: View
    tta: bool = False
    method: str | None = None
    crf: CrfSettings | None = None
    tuned: Mapping[str, Any] = field(default_factory=dict)
    bands: tuple[str, ...] | None = None  # of the images, where a dataset file names them
    objects: bool = False  # whether to give the evidence for them too

    @staticmethod
    def load(
        model: StrPath, dataset: Dataset | None = None, /, **given: Unpack[PredictOptions]
    ) -> "Predictor[ModelFile]":
        """Read a model's metadata, check the options against it, and fill in its defaults."""
        options, path = with_defaults(PredictOptions, given), model_file(model).absolute()
        metadata, refine = read_metadata(path), options["refine"]
        own = {"window": options["window"], "overlap": options["overlap"], "tta": options["tta"]}
        values = metadata.predict.model_dump() | {k: v for k, v in own.items() if v is not None}
        values |= {} if options["overlap"] is None else {"margin": None}
        chosen = validate(PredictDefaults, values, "predict")
        side = (grid := grid_of(metadata, chosen)).window
        if side % metadata.stride or (metadata.fixed_size and side != metadata.tile):
            works = (
                metadata.tile
                if metadata.fixed_size
                else -(-side // metadata.stride) * metadata.stride
            )
            raise InputError(f"--window {side} does not fit this network; {works} would work")
        view = (
            metadata.view(dataset) if options["resample"] else metadata.view(dataset).unresampled()
        )
        if options["crf"] and refine is None:
            raise InputError("CRF settings were given without --refine")
        file = ModelFile.of(path, metadata, options["engine"], options["precision"])
        tuned = found if (found := read_tuned(path.parent)).get("model") == file.digest else {}
        crf = choose_settings(refine, tuned, options["crf"], chosen.crf_engine) if refine else None
        bands, objects = dataset.bands if dataset else None, options["objects"] is not None
        return Predictor(metadata, grid, file, view, chosen.tta, refine, crf, tuned, bands, objects)

    def calibrated(
        self: "Predictor[ModelFile]",
        pixels: Pixels,
        frame: Box,
        name: object,
        inside: Callable[[Box], np.ndarray] | None = None,
    ) -> "Predictor[ModelFile]":
        """Return the predictor for one image, on which 8-bit convolutions are calibrated."""
        if not self.engine.needs_calibration:
            return self
        tiles = calibration_tiles(pixels, frame, self.metadata, inside)
        return replace(self, engine=self.engine.calibrated(*tiles, len(self.metadata.table), name))

    def signature(self: "Predictor[ModelFile]", scene: Scene) -> str:
        """Identify the model, the settings and the input files that decide a scene's map."""
        files = [(Path(name).name, *stamp) for name, *stamp in file_stamps(scene.inputs)]
        areas = [area.box or area.layer for area in scene.areas]
        stated = [areas, scene.blocks, scene.bands, scene.pixel_size, scene.keep_border]
        precision = self.engine.precision.replace("auto", "float32")
        how = [self.grid[:3], self.tta, self.method, self.crf, self.bands, precision]
        scale = (self.view.pixel_size, self.view.shrink)
        return digest_of(self.engine.digest, how, scale, files, stated)

    def open(self, stack: ExitStack, scene: Scene) -> SceneReader:
        reader = SceneReader(stack, scene, self.view)
        settle_units(self.metadata, reader)
        return reader

    def running(self) -> Engine | BatchEngine:
        return self.engine.open(self.grid.window, self.grid.margin is not None)

    def sliding_window(self) -> SlidingWindow:
        others = (self.metadata.rim > 0) + len(self.metadata.heat_maps) if self.objects else 0
        network = Network(self.running(), len(self.metadata.table), self.tta, others)
        return SlidingWindow(
            network, self.metadata.means, self.grid.spans, self.grid.margin is not None
        )

    def map_scene(
        self, reader: SceneReader, regions: Sequence[Box], probabilities: bool = False
    ) -> Generator[MapBlock, None, None]:
        for region in regions:
            yield from self.map_region(InputPixels.of(reader), region, probabilities)

    def map_region(
        self, source: InputPixels, region: Box, probabilities: bool
    ) -> Iterator[MapBlock]:
        """Yield the labels of `region`, and its unrefined probabilities if asked for."""
        guide = Guide(source.image, self.crf) if self.crf else None
        try:
            for panel in self._panels(source, region):
                yield from self._map_panel(source, panel, guide, probabilities)
        except MemoryError:
            raise RunError(
                f"out of memory with windows of {self.grid.window} px; lower --window"
            ) from None

    def _map_panel(
        self, source: InputPixels, panel: Box, guide: Guide | None, probabilities: bool
    ) -> Iterator[MapBlock]:
        """A function of its own, so that a panel's scores are freed before the next is begun."""
        scene, classes = source.image.grid.box, len(self.metadata.table)
        if not (guide or probabilities or self.objects):
            with closing(self._labels(source, panel)) as strips:
                yield from (MapBlock(*strip) for strip in strips)
            return
        outer = panel.grown(self.crf.margin if self.crf else 0).clipped(scene)
        with closing(self.strips(source, outer)) as strips:
            for box, labels, values in self._labelled(strips, panel, scene, guide):
                yield MapBlock(box, labels)
                if probabilities:
                    yield MapBlock(box, values[:classes], "probabilities")
                if self.objects:
                    heats = len(self.metadata.heat_maps)
                    yield MapBlock(box, evidence(labels, values, classes, heats), "evidence")

    def _panels(self, source: InputPixels, region: Box) -> list[Box]:
        """Cut a region into columns, if possible between windows so that none is run twice."""
        classes, zoom = len(self.metadata.table), source.pixels.grid.width / source.image.grid.width
        side, least_zoom = block_side(classes, self.crf), 0.5 if self.crf else 0.25
        width = (
            max(1, int(min(PANEL_VALUES // classes, 6144) / max(zoom, least_zoom)) // side) * side
        )
        if self.crf or self.grid.margin is None or zoom != 1:
            return list(region.blocks(region.shape[0], width))
        spans = self.grid.spans(source.pixels.grid.width)
        inner = [span.first for span in spans if region.left < span.first < region.right]
        each = max(1, width // self.grid.window)
        cuts = [region.left, *inner[each - 1 :: each], region.right]
        return [Box(region.top, left, region.bottom, right) for left, right in pairwise(cuts)]

    def strips(self, source: InputPixels, box: Box) -> Generator[Strip, None, None]:
        """Yield the probabilities of `box` from the top, on the input's own grid."""
        strips = (
            self._resampled(source, box, lambda planes: planes)
            if source.is_resampled
            else self.sliding_window().strips(source.pixels, box)
        )
        return source.blanked(strips, np.nan)

    def _labels(self, source: InputPixels, box: Box) -> Generator[Strip, None, None]:
        strips = (
            self._resampled(source, box, most_likely)
            if source.is_resampled
            else self.sliding_window().labels(source.pixels, box)
        )
        return source.blanked(strips, IGNORE)

    def _resampled(
        self, source: InputPixels, box: Box, finish: Callable[[np.ndarray], np.ndarray]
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
        classes = len(self.metadata.table)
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
