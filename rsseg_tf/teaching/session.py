"""One image, and round after round of learning on it."""

from collections.abc import Sequence
from contextlib import ExitStack
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Annotated

import numpy as np
import shapely

from rsseg_tf.audit.checks import audit_scene
from rsseg_tf.datasets.reader import SceneReader
from rsseg_tf.datasets.view import View
from rsseg_tf.drafting.band_survey import survey_bands
from rsseg_tf.errors import InputError, listing
from rsseg_tf.inference.domain_shift import remarks
from rsseg_tf.inference.engines.choice import choose_engine
from rsseg_tf.inference.image_input import ImageInput, as_mosaic
from rsseg_tf.inference.options import ImageOptions
from rsseg_tf.inference.predictor import Predictor, grid_of
from rsseg_tf.outlining.network import Sam
from rsseg_tf.outlining.outliner import Outliner
from rsseg_tf.published.catalogue import KEYWORDS
from rsseg_tf.raster.classes import ClassTable
from rsseg_tf.raster.footprint import footprint
from rsseg_tf.raster.grids.grid import metres_text
from rsseg_tf.saved.metadata import ModelMetadata
from rsseg_tf.support.cache_space import using_cache
from rsseg_tf.support.console import collecting_findings, report_findings
from rsseg_tf.support.digest import digest_of
from rsseg_tf.support.findings.finding import Finding
from rsseg_tf.support.keywords import Default, with_defaults
from rsseg_tf.support.outputs import StrPath
from rsseg_tf.teaching.features.extractor import ENCODER, Encoder
from rsseg_tf.teaching.features.metadata import metadata_after, patch_of, plain_metadata
from rsseg_tf.teaching.features.scene_features import SceneFeatures, survey_scene
from rsseg_tf.teaching.learning.candidate_pool import Candidates, pool_of
from rsseg_tf.teaching.learning.head import HeadFit, fit_head
from rsseg_tf.teaching.learning.patch_samples import PatchSampler, PatchSamples
from rsseg_tf.teaching.learning.samples import Samples
from rsseg_tf.teaching.learning.suggestions import Suggestions, suggest
from rsseg_tf.teaching.maps import HeadEngine
from rsseg_tf.teaching.provenance import Provenance
from rsseg_tf.vector.shapes.coordinates import from_pixels

PATIENCE = 5.0  # seconds to wait for the hub's first answer


class FewShotOptions(ImageOptions, total=False):
    """The keywords that `teach` and `label` share."""

    from_model: StrPath | None
    shrink: float | None
    pretrained: Annotated[StrPath | None, Default("published")]
    precision: Annotated[str, Default("auto")]
    silence: Annotated[Sequence[str], Default(())]
    overwrite: Annotated[bool, Default(False)]


@dataclass(frozen=True)
class FewShotFit:
    samples: Samples
    fit: HeadFit
    metadata: ModelMetadata
    predictor: Predictor[HeadEngine]

    @cached_property
    def used(self) -> np.ndarray:
        """The indices of the samples that were learnt from."""
        return np.unique(self.fit.patch_samples.owners)

    @property
    def counts(self) -> dict[str, int]:
        names = self.metadata.table.names
        found = np.bincount(self.samples.classes[self.used], minlength=len(names))
        return dict(zip(names, found.tolist(), strict=True))


class FewShotSession:
    """Opening it opens the files, and leaves any stop to `check`, so that the image can be shown.

    The slow work begins with the first use of `features`.
    """

    def __init__(
        self,
        stack: ExitStack,
        image: StrPath | Sequence[StrPath],
        given: FewShotOptions,
        kept: int = 0,
    ) -> None:
        """`kept` windows stay prepared in memory, for rounds that follow each other quickly."""
        self._kept, self._stack = kept, stack
        self._fitted: tuple[object, HeadFit] | None = None
        self._sampled: tuple[Samples, PatchSamples] | None = None
        stack.enter_context(using_cache())
        with collecting_findings() as self._on_opening:
            self._open_image(stack, image, with_defaults(FewShotOptions, given))

    def _open_image(
        self, stack: ExitStack, image: StrPath | Sequence[StrPath], options: FewShotOptions
    ) -> None:
        self._pretrained, self.base = options["pretrained"], _base(options)
        _, self.precision = choose_engine("auto", options["precision"], True)
        if (images := ImageInput.of(image, options)).dataset:
            raise InputError(
                f"{images.dataset.path}: this takes one image, or a folder of its tiles; not a "
                "dataset"
            )
        scenes = images.scenes(self.base.metadata if self.base else None, tiles=True)
        if self.base:
            view, self._metadata = (
                self.base.view,
                metadata_after(self.base.metadata, self.base.engine.path),
            )
        else:
            view = View((tuple(survey_bands(scenes).names),))
        self.scene = scenes[0] if len(scenes) == 1 else as_mosaic(scenes, scenes[0].id, view)
        if self.base is None:
            self._metadata = plain_metadata(self.scene, view.layouts[0], options["shrink"])
        self.reader = self._open(stack)
        if (outline := footprint(self.scene, grid := self.reader.native)) and not grid.by_control:
            self.scene = replace(
                self.scene, blocks=(shapely.to_wkt(from_pixels(outline, grid), -1),)
            )
            self.reader = self._open(stack)
        self.reader.require_region()
        source = self.base.engine.path if self.base else None
        self.provenance = Provenance(self.scene, self._open, self._metadata, source)
        self.fallback: str | None = None  # why there is no DINOv2, if it was wanted

    def _open(self, stack: ExitStack) -> SceneReader:
        if self.base:
            return self.base.open(stack, self.scene)
        return SceneReader(stack, self.scene, self._metadata.view())

    @cached_property
    def digest(self) -> str:
        """A hash of all that decides a map, but for the samples."""
        encoder = self.encoder and (self.encoder.digest, self.encoder.precision)
        return digest_of(self.provenance.digest, encoder, self.base and self.base.engine.precision)

    @property
    def known(self) -> ClassTable | None:
        return self.base.metadata.table if self.base else None

    @cached_property
    def encoder(self) -> Encoder | None:
        if self._pretrained in (None, "none"):
            return None
        window = self._metadata.predict.window or self._metadata.tile
        encoder = Encoder(str(self._pretrained), patch_of(self._metadata), window, self.precision)
        if self._pretrained in KEYWORDS and not encoder.is_converted:
            from rsseg_tf.published.hub import Unavailable

            try:
                encoder.file(PATIENCE)
            except Unavailable as error:
                self.fallback = (
                    f"the weights {ENCODER} could not be had, so only colours and "
                    f"textures are learnt from, and the map will be far less accurate. {error}. "
                    f"`rsseg-tf weights {ENCODER} --out FOLDER` fetches them on another machine; "
                    "then pass --pretrained FOLDER"
                )
                return None
        return encoder

    @cached_property
    def outliner(self) -> Outliner:
        """Its first use opens files, so that must be on the thread that made the session."""
        return Outliner(self._stack, self.reader, Sam(self._pretrained, self.precision))

    @cached_property
    def features(self) -> SceneFeatures:
        metadata = (
            self._metadata
            if self.encoder
            else self._metadata.model_copy(update={"rgb_channels": None})
        )
        self.check()
        features = survey_scene(self.reader, metadata, self.encoder, self.base, self.digest)
        return replace(features, kept=self._kept)

    def check(self) -> None:
        """Report all that is known of the image by now, and raise `Stop` unless it may be used."""
        report_findings([*self._on_opening, *self._remarks, *self.reader.notes])

    @cached_property
    def _remarks(self) -> list[Finding]:
        image, metadata = self.scene.image[0], self._metadata
        with collecting_findings() as told:
            if self.base:
                return remarks(metadata, self.reader, says_unused=True) + told
            found = audit_scene(self.reader)[0] + told
        size = f", at {metres_text(metadata.pixel_size)} a pixel" if metadata.pixel_size else ""
        shrunk = (
            f"is learnt {metadata.shrink:g} times coarser{size}; for smaller things, lower --shrink"
        )
        return [*found, Finding("resampled", shrunk, file=image)] if metadata.shrink > 1 else found

    @cached_property
    def pool(self) -> list[Candidates]:
        return pool_of(self.features)

    @cached_property
    def _sampler(self) -> PatchSampler:
        return PatchSampler(self.features)

    def patch_samples(self, samples: Samples) -> PatchSamples:
        if self._sampled is None or self._sampled[0] is not samples:
            self._sampled = samples, self._sampler(samples)
        return self._sampled[1]

    def on_nodata(self, samples: Samples) -> list[str]:
        """Return the classes whose samples all lie on nodata."""
        lost = set(samples.classes) - set(samples.classes[self.patch_samples(samples).owners])
        return [name for index, name in enumerate(samples.table.names) if index in lost]

    def outlined(self, samples: Samples) -> list[str]:
        """Return the classes of single objects with examples, here or in the model to correct."""
        known = {samples.table.names[index] for index in samples.classes[samples.outlines]}
        return [name for name in samples.objects if name in known or name in self._metadata.rankers]

    def learn(self, samples: Samples, source: object) -> FewShotFit:
        if counted := [i for i in samples.table.point_indices if i in samples.classes]:
            raise InputError(
                f"{source}: the model counts {listing(samples.table.names[i] for i in counted)} as "
                "points, which samples cannot correct; add them to its labels and train again"
            )
        if lost := self.on_nodata(samples):
            raise InputError(
                f"{source}: every sample of {listing(lost)} lies on the image's nodata"
            )
        # A rejected proposal or a finished area leaves the map as it is.
        key = (
            shapely.to_wkb(samples.shapes).tolist(),
            samples.classes.tolist(),
            len(samples.table),
        )
        if self._fitted is None or self._fitted[0] != key:
            patch_samples = self.patch_samples(samples)
            self._fitted = (
                key,
                fit_head(patch_samples, samples.classes, len(samples.table), self.pool),
            )
        fit = self._fitted[1]
        metadata = self.features.extractor.metadata.model_copy(update={"table": samples.table})
        engine = HeadEngine(self.features.store, fit.head)
        return FewShotFit(
            samples, fit, metadata, Predictor(metadata, grid_of(metadata), engine, metadata.view())
        )

    def suggestions(self, last: FewShotFit, count: int) -> Suggestions:
        """Return places at the centres of the image's own pixels."""
        windows = self.features.windows
        marked = windows.shapes(last.samples.shapes)
        found = suggest(last.fit, self.pool, marked, self.features.extractor.patch, count)
        return found._replace(points=np.floor(found.points / windows.zoom) + 0.5)


def _base(options: FewShotOptions) -> Predictor | None:
    if options["from_model"] is None:
        return None
    base = Predictor.load(options["from_model"], precision=options["precision"])
    if (file := base.engine).path.suffix != ".keras":
        raise InputError(f"{file.path}: --from needs a run folder or a .keras file")
    if options["shrink"] is not None:
        raise InputError("--shrink does not go with --from, as that model has its own pixel size")
    # The taught model is not calibrated either.
    return replace(base, engine=file.in_float32()) if file.needs_calibration else base
