"""Making scenes of files and folders that no dataset file describes, by the rules of `init`."""

from collections.abc import Iterable, Sequence
from contextlib import ExitStack, suppress
from dataclasses import replace

from rsseg_tf.datasets.image_files import (
    ImageFiles,
    group_bands,
    is_image,
    is_later,
    with_dates,
    with_heights,
    without_companions,
)
from rsseg_tf.datasets.patterns import distinct_names, natural_order
from rsseg_tf.datasets.view import View
from rsseg_tf.errors import InputError, listing
from rsseg_tf.raster.bands.choice import Band, choose_bands
from rsseg_tf.raster.bands.names import identities
from rsseg_tf.raster.maps.writer import record_of
from rsseg_tf.raster.reading.files import FOLDER_RASTERS
from rsseg_tf.raster.reading.image import ImageReader
from rsseg_tf.raster.scene import Scene
from rsseg_tf.support.console import note
from rsseg_tf.support.findings.finding import Finding
from rsseg_tf.support.remote.remote_file import InputPath


def image_scenes(
    paths: Sequence[InputPath],
    view: View | None = None,
    bands: tuple[str, ...] | None = None,
    dsm: InputPath | None = None,
    ndsm: InputPath | None = None,
    one_scene: bool = False,
) -> list[Scene]:
    """Return a scene for each image, and for each raster in a folder.

    Files that are named as the bands or the dates of one image become one scene, unless the model
    of `view` takes them singly. `bands` are the user's names for a scene's bands.
    """
    found = (file for path in paths for file in _images_in(path))
    files = list({file.resolve(): file.absolute() for file in found}.values())
    images = (
        group_bands(files)
        if view is None or len(view.layouts[-1]) > 1
        else [ImageFiles(file, (file,)) for file in without_companions(files)]
    )
    paired = _dated(with_heights(images), view, bands)
    if one_scene and len(paired) > 1:  # a mosaic takes one height for all its tiles
        heights = [file for own in paired for file in (own.dsm, own.ndsm) if file]
        paired = images if heights else paired
    if len(paired) > 1 and not one_scene and (dsm or ndsm):
        raise InputError("--dsm and --ndsm go with one image; for several, write a dataset file")
    named = zip(distinct_names([image.name for image in paired]), paired, strict=True)
    return [
        Scene(name, own.paths, dsm=dsm or own.dsm, ndsm=ndsm or own.ndsm, bands=own.bands)
        for name, own in named
    ]


def _images_in(path: InputPath) -> list[InputPath]:
    """Return a folder's rasters, or if it has none, those below it that are no labels or maps."""
    if not path.is_dir() or path.suffix.lower() in FOLDER_RASTERS:
        return [path]
    entries: Iterable[InputPath] = path.iterdir()
    if inside := [entry for entry in entries if is_image(entry)]:
        return sorted(inside, key=lambda image: natural_order(image.name))
    # Here, as these load the libraries for shapes, which a plain image does not need.
    from rsseg_tf.drafting.file_search import find_files
    from rsseg_tf.drafting.name_pairs import LABEL_WORDS, name_words

    def is_wanted(file: InputPath) -> bool:
        is_label = LABEL_WORDS.intersection(name_words(file, path))
        return not is_label and is_image(file) and not record_of(file)

    return find_files(path, is_wanted, "raster")


def _dated(
    images: list[ImageFiles], view: View | None, bands: tuple[str, ...] | None
) -> list[ImageFiles]:
    """Join two dates, unless one of them has all the bands that the model or the user names."""
    stacked, layout = with_dates(images), view.layouts[0] if view else ()
    is_paired = len(stacked) < len(images)
    if not (is_paired or any(map(is_later, layout))):
        return images
    if view or bands:
        with ExitStack() as stack:
            offered = ImageReader(stack, images[0].paths).offered
        if _suffice(offered, view or View(), bands or images[0].bands):
            return images
        if not is_paired and len(layout) == 2 * sum(not band.alpha for band in offered):
            raise InputError(
                f"{listing((own.paths[0] for own in images), 3)}: the model takes two dates of "
                "each place, and not all of these pair up by their names. Put the dates into "
                "folders such as before and after, with the same file names, or list them in a "
                "dataset file"
            )
    if not is_paired:
        return images
    if layout and not any(identities(layout)):  # the model only numbers its bands
        stacked = [replace(own, bands=None) for own in stacked]
    elif layout and is_later(layout[0]) and not bands:
        stacked = with_dates(images, later_first=True)
    first = listing("/".join(file.parts[-2:]) for file in stacked[0].paths)
    note(Finding("layout", f"two dates become the bands of one image, in this order: {first}"))
    return stacked


def _suffice(offered: Sequence[Band], view: View, stated: tuple[str, ...] | None) -> bool:
    with suppress(InputError):
        return bool(choose_bands("", offered, view.layouts, replace(view.naming, stated=stated)))
    return False
