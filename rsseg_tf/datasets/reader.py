"""The one way to read a scene. Every command goes through it, so none can disagree on a file."""

from collections.abc import Iterator, Mapping
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import replace
from functools import cache, cached_property

import numpy as np

from rsseg_tf.datasets.dataset import Dataset
from rsseg_tf.datasets.flat_ground import flat_class
from rsseg_tf.datasets.labels import DerivedLabels, Labels, open_labels, picture_shape, read_points
from rsseg_tf.datasets.view import View, real_units
from rsseg_tf.errors import InputError, listing
from rsseg_tf.raster.bands.choice import BandNaming
from rsseg_tf.raster.bands.depth import copied_step
from rsseg_tf.raster.bands.names import find_names
from rsseg_tf.raster.bands.nodata import GAP, in_gaps
from rsseg_tf.raster.classes import IGNORE, ClassTable
from rsseg_tf.raster.grids.boxes import Box
from rsseg_tf.raster.grids.grid import Grid, metres_text, sides_text
from rsseg_tf.raster.grids.orientation import ExifOrientation, exif_orientation
from rsseg_tf.raster.grids.resampler import Resampler
from rsseg_tf.raster.reading.heights import HeightReader
from rsseg_tf.raster.reading.image import KEEP_BORDER, ImageReader, ScaleOffset
from rsseg_tf.raster.reading.mosaic import MosaicReader
from rsseg_tf.raster.reading.pixels import Pixels, ResampledPixels, sample_values
from rsseg_tf.raster.scene import HEIGHTS, Label, Scene, VectorLabel, layers_of
from rsseg_tf.support import limits
from rsseg_tf.support.console import add_finding
from rsseg_tf.support.findings.finding import Finding, current_log
from rsseg_tf.vector.shapes.points import Points
from rsseg_tf.vector.shapes.regions import Region

GAP_METRES = 5  # across, which a hole in a fine height may be
SURVEYED = 20  # scenes, among which an 8-bit one is looked for


@contextmanager
def open_scene(scene: Scene, view: View | None = None) -> Iterator["SceneReader"]:
    with ExitStack() as stack:
        yield SceneReader(stack, scene, view)


def dataset_view(dataset: Dataset) -> View:
    """Return the view of all a dataset's bands, in the units that it is trained in."""
    naming = BandNaming(by_position=dataset.bands_by_position)
    view = View((dataset.bands,), naming, units=real_units([*dataset.bands, *HEIGHTS]))
    for scene_id in [*dataset.splits.get("train", ()), *dataset.scenes][:SURVEYED]:
        # Whatever reads the scene in earnest says what is wrong with it.
        with suppress(InputError), open_scene(dataset.scenes[scene_id], view) as reader:
            if reader.image.is_8_bit and not reader.is_scaled:
                return replace(view, white=255)
            if reader.as_8_bits() is None:
                break
    return view


def beyond_resampling(sides: tuple[float, float] | None, metres: float | None) -> bool:
    """Whether pixels of `sides` are too far from `metres`. Mostly the georeferencing is wrong."""
    if sides is None or metres is None:
        return False
    return max(sides) > limits.ENLARGE * metres * 1.001 or min(sides) < metres / limits.SHRINK


def viewed_grid(native: Grid, sides: tuple[float, float] | None, view: View) -> Grid:
    """Return the grid at the view's pixel size, for an image whose pixels have `sides` metres."""
    zooms = [1 / view.shrink] * 2
    if sides is not None and view.pixel_size is not None:
        zooms = [side / view.pixel_size for side in sides]
    alike = all(1 / view.tolerance <= zoom <= view.tolerance for zoom in zooms)
    if alike or beyond_resampling(sides, view.pixel_size):
        return native
    pairs = zip(native.box.shape, zooms, strict=True)
    return native.resized(*(max(1, round(length * zoom)) for length, zoom in pairs))


class _HeightPixels:
    """A height as pixels of one band."""

    def __init__(self, reader: HeightReader, grid: Grid) -> None:
        self._reader, self.grid = reader, grid

    def read(self, box: Box) -> tuple[np.ndarray, np.ndarray]:
        values = self._reader.read(box)
        return values[None], ~np.isnan(values)


class SceneReader:
    """A view of a scene, by windows: its bands and then its heights, and its labels.

    `grid` is the view's, and `native` the image's own. `image` and `region` are on the latter.
    """

    def __init__(self, stack: ExitStack, scene: Scene, view: View | None = None) -> None:
        self._stack, self.scene, self.view = stack, scene, (view := view or View())
        naming = replace(view.naming, stated=scene.bands)
        self.image = (
            MosaicReader(stack, scene.mosaic, view.layouts, naming, scene.keep_border)
            if scene.mosaic
            else ImageReader(stack, scene.image, view.layouts, naming, scene.keep_border)
        )
        self.native = self.image.grid.with_pixel_size(scene.pixel_size)
        self.notes = self.image.notes
        self.grid = viewed_grid(self.native, self.pixel_sides, view)
        self.resampler = Resampler(self.native.box.shape, self.grid.box.shape)
        self._source: Pixels = self.image
        self.pixels_read = 1.0  # of the file or its overview, for each one of the view
        if self.is_resampled:
            reduced = self.image.reduced(stack, self.grid.box.shape)
            self._source = ResampledPixels(reduced, self.grid)
            self.pixels_read = reduced.grid.box.area / self.grid.box.area
        self._note_odd_pixel_size()
        self._has_holes = False  # in what has been read so far
        self.bands = list(view.bands or self.image.bands)
        self._picks = [
            pick for pick in find_names(self.bands, self.image.bands) if pick is not None
        ]
        self.storage: dict[str, ScaleOffset] = {
            name: self.image.storage[pick]
            for name, pick in zip(self.bands, self._picks, strict=True)
        }
        self._heights = [self._open_height(kind) for kind in view.heights]
        self._depth = self._depth_gain()
        self.convert_to(view.units)

    def _note_odd_pixel_size(self) -> None:
        sides, wanted = self.pixel_sides, self.view.pixel_size
        if sides and wanted and beyond_resampling(sides, wanted):
            remark = (
                f"its pixel size of {sides_text(sides)} is beyond the limit for resampling to "
                f"{metres_text(wanted)}; correct its CRS or geotransform, or use a model for "
                "such pixels"
            )
            self.notes.append(Finding("odd-pixel-size", remark, file=self.scene.image[0]))

    def _flat_ground(self, why: str) -> Finding:
        remark = (
            f"its flat black or white pixels look like nodata, but {why}; if they are ground, "
            f"{KEEP_BORDER}"
        )
        return Finding("flat-ground", remark, file=self.scene.image[0])

    @property
    def is_scaled(self) -> bool:
        """Whether a scale or an offset says what the bands' stored values mean."""
        return any(self.image.storage[pick] != (1, 0) for pick in self._picks)

    def as_8_bits(self) -> tuple[float, str] | None:
        """Return the factor that makes 8-bit values of other ones, and why, if that is certain."""
        if self.is_scaled or self.image.is_8_bit:
            return None
        if bits := self.image.stated_bits:
            return 255 / (2**bits - 1), f"it states a depth of {bits} bits"
        samples = sample_values(self.image, Box.around(self.region.parts or [self.native.box]))
        if step := copied_step([samples[pick] for pick in self._picks]):
            return 1 / step, f"each is exactly an 8-bit value times {step:.4g}"
        return None

    def _depth_gain(self) -> float:
        units = self.view.units
        if self.view.white is None or any(units.get(n, (1, 0)) != (1, 0) for n in self.bands):
            return 1.0
        if (found := self.as_8_bits()) is None:
            return 1.0
        remark = f"its values are converted to the 8 bits that are learnt from, as {found[1]}"
        self.notes.append(Finding("value-scale", remark, file=self.scene.image[0]))
        return found[0]

    @property
    def is_resampled(self) -> bool:
        return self.grid.box != self.native.box

    @property
    def pixel_sides(self) -> tuple[float, float] | None:
        """The height and width of the image's own pixels in metres, if they are known."""
        return self.native.pixel_sides

    @property
    def pixel_size(self) -> float | None:
        return self.native.pixel_size

    @cached_property
    def region(self) -> Region:
        return Region(self.native, self.scene.areas, self.scene.blocks)

    def require_region(self) -> list[Box]:
        """Return boxes that hold the scene's region, which must not be empty."""
        if not self.region.parts:
            files = listing(area.path or area.box for area in self.scene.areas)
            what = f"its area ({files})" if self.scene.areas else "its blocks"
            raise InputError(
                f"{self.scene.image[0]}: has no pixel inside {what}; check the coordinates, which "
                "for a box are those of the image"
            )
        return self.region.parts

    def _open_height(self, kind: str) -> Pixels:
        if (path := getattr(self.scene, kind)) is None:
            raise InputError(
                f"{self.scene.image[0]}: the model needs its {kind}; give --{kind} FILE, or "
                f"`{kind}:` in the dataset file"
            )
        band = self.scene.height_bands.get(kind) if path == self.scene.image[0] else None
        how = (self.notes, band)
        reader = HeightReader(self._stack, path, self.native, *how)
        self.storage[kind] = (reader.metres, 0.0)
        if not self.is_resampled:
            return _HeightPixels(reader, self.grid)
        own = reader.own_grid.pixel_size
        if own and self.grid.placed and own < 0.95 * (self.pixel_size or 0):
            # Finer than the image, so going by way of the image's grid would lose detail.
            return _HeightPixels(HeightReader(self._stack, path, self.grid, *how), self.grid)
        return ResampledPixels(_HeightPixels(reader, self.native), self.grid)

    def convert_to(self, units: Mapping[str, ScaleOffset]) -> None:
        """From now on, give the channels that `units` names in those units."""
        self.conversions = []
        for name, (scale, offset) in self.storage.items():
            unit, zero = units.get(name, (scale, offset))
            scale *= self._depth if name in self.bands else 1
            self.conversions.append((scale / unit, (offset - zero) / unit))

    @property
    def gives_8_bits(self) -> bool:
        """Whether the bands are read as the bytes that they are stored as."""
        return self.image.is_8_bit and set(self.conversions[: len(self.bands)]) == {(1, 0)}

    def read_parts(self, box: Box) -> tuple[np.ndarray, list[np.ndarray], np.ndarray]:
        """Return (bands, H, W) in as small a type as will do, each height, and what has data."""
        data, valid = self._source.read(box)
        if self._picks != list(range(len(data))):
            data = data[self._picks]
        own = self.conversions[: len(data)]
        if any(pair != (1, 0) for pair in own):
            gains, shifts = np.array(own, np.float32).T[..., None, None]
            data = data.astype(np.float32) * gains + shifts
        return data, [self.read_height(index, box) for index in range(len(self._heights))], valid

    def read_height(self, index: int, box: Box) -> np.ndarray:
        gain, _ = self.conversions[len(self.bands) + index]
        return self._heights[index].read(box)[0][0] * np.float32(gain)

    def read(self, box: Box) -> tuple[np.ndarray, np.ndarray]:
        data, heights, valid = self.read_parts(box)
        data = np.concatenate([data, heights], dtype=np.float32) if heights else data
        if self.view.flat_ground and any(own.code == "border" for own in self.notes):
            add_finding(self.notes, self._flat_ground("the model has learnt such ground"))
        if data.dtype.kind == "f" and not self._has_holes:
            self._has_holes = bool(np.isnan(data).any(0)[valid].any())
        return data, valid

    def inside(self, box: Box) -> np.ndarray:
        """Return the pixels of the view that owe nothing to ground outside the scene's region."""
        if self.region.is_whole or not self.is_resampled:
            return self.region.mask(box)
        inside = np.empty(box.shape, bool)
        for part in self.resampler.blocks(box):
            outside = ~self.region.mask(self.resampler.needs(part))
            inside[part.within(box)] = self.resampler(outside[None], part)[0] == 0
        return inside

    def has_data(self, box: Box) -> np.ndarray:
        """Return the image's own pixels that are in the region and are not nodata."""
        inside = self.region.mask(box)
        if self.image.may_have_gaps and inside.any():
            return inside & self.image.read(box)[1]
        return inside

    def mappable(self, box: Box) -> np.ndarray:
        """Return what has data, outside any gap in a band or a height. `box` has been read.

        Gaps are mapped too where the user has silenced the stop for them.
        """
        known = self.has_data(box) if self.is_resampled else self.region.mask(box)
        told = log.findings if (log := current_log()) else ()
        if not self._has_holes or any(own.code == "missing-values" for own in told):
            return known
        back = Resampler(self.grid.box.shape, self.native.box.shape)
        side = int(np.clip(GAP_METRES / (self.grid.pixel_size or np.inf), GAP, 4 * GAP))
        inner = back.needs(box)
        data, valid = self.read(outer := inner.grown(side + 1).clipped(self.grid.box))
        gaps = in_gaps(np.isnan(data).any(0) & valid, side)[inner.within(outer)]
        if (gaps := back.nearest(gaps, box) & known).any():
            remark = "a gap in a band or a height is nodata in the map; fill it to map that ground"
            add_finding(self.notes, Finding("small-holes", remark, file=self.scene.image[0]))
        return known & ~gaps

    @cached_property
    def orientation(self) -> ExifOrientation | None:
        """How viewers turn the image, if it is a photograph that they do."""
        return (
            None
            if self.native.placed
            else exif_orientation(self.scene.image[0], self.native.box.shape)
        )

    def labels(self, table: ClassTable, eroded: bool = False, numbered: bool = False) -> Labels:
        """Open the labels on the view's grid. They go on beyond the region and under nodata."""
        own = self._native_labels(table, eroded, numbered)
        if not eroded and (name := self.flat_class(table)):
            self.notes.append(self._flat_ground(f"are labelled as {name}"))
        if not self.is_resampled:
            return own

        def read(box: Box) -> np.ndarray:
            result = np.full(box.shape, IGNORE, np.uint32 if numbered else np.uint8)
            for part in self.resampler.blocks(box):
                around = own.read(self.resampler.needs(part))
                result[part.within(box)] = self.resampler.nearest(around, part)
            return result

        return DerivedLabels([own], read)

    def points(self, table: ClassTable) -> Points:
        """Return the points on the view's grid, also those beyond the region and under nodata."""
        xy, indices = self._native_points(table)
        zoom = np.divide(self.grid.box.shape, self.native.box.shape)[::-1]
        return Points(xy * zoom, indices)

    def usable_points(self, table: ClassTable) -> Points:
        """Return the points that `has_data` holds, on the image's own grid."""
        points, parts = self._native_points(table), []
        for box in (box for part in self.region.parts for box in part.strips()):
            if len((own := points.inside(box)).xy):
                parts.append(own.where(self.has_data(box)[own.pixels(box)]))
        return Points.joined(parts)

    def _native_points(self, table: ClassTable) -> Points:
        if (label := self.scene.label) is None or not table.point_indices:
            return Points.joined()
        points = read_points(label, table, self.label_grid, self.pixel_sides)
        if self.orientation and self._drawn_on(label) == "displayed":
            return points._replace(xy=self.orientation.stored_points(points.xy))
        return points

    @property
    def label_grid(self) -> Grid:
        """The image's own grid, or that of the photograph as displayed if it was labelled so."""
        if (
            self.orientation
            and self.scene.label
            and self._drawn_on(self.scene.label) == "displayed"
        ):
            return Grid(*self.orientation.displayed)
        return self.native

    def _drawn_on(self, label: Label) -> str | None:
        """Say whether labels follow the image as "stored" or as "displayed", if that is known."""
        if (orientation := self.orientation) is None or (drawn := picture_shape(label)) is None:
            return "stored"
        by_size = {orientation.displayed: "displayed", orientation.shape: "stored"}
        return self.scene.drawn_on or (by_size.get(drawn) if len(by_size) > 1 else None)

    def flat_class(self, table: ClassTable) -> str | None:
        """Return the class, if any, whose ground is flat black or white and is read as nodata."""
        if not isinstance(self.image, ImageReader) or not self.region.parts:
            return None
        opened = cache(lambda: self._native_labels(table, False, False))
        index = flat_class(self.image, lambda b: opened().read(b), Box.around(self.region.parts))
        drawn = {
            own.background for own in layers_of(self.scene.label) if isinstance(own, VectorLabel)
        }
        return None if index is None or table.names[index] in drawn else table.names[index]

    def _native_labels(self, table: ClassTable, eroded: bool, numbered: bool) -> Labels:
        label, orientation = (
            self.scene.eroded_label if eroded else self.scene.label,
            self.orientation,
        )
        assert label is not None

        def on(grid: Grid) -> Labels:
            return open_labels(self._stack, label, table, grid, self.pixel_sides, numbered)

        if (drawn_on := self._drawn_on(label)) == "displayed" and orientation:
            shown = on(Grid(*orientation.displayed))
            return DerivedLabels(
                [shown], lambda box: orientation.undo(shown.read(orientation.box(box)))
            )
        doubt = Finding(
            "turned-photo",
            "its EXIF tag turns it in viewers, and its labels may "
            "follow either way; say `drawn_on: displayed` or `stored` on its scene",
            file=self.scene.image[0],
        )
        own = on(self.native)
        return own if drawn_on else DerivedLabels([own], own.read, doubt)
