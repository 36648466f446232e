"""How a training reads its scenes: which bands, and at which pixel size."""

from collections.abc import Sequence
from dataclasses import replace

from rsseg_tf.datasets.places import Place
from rsseg_tf.datasets.reader import beyond_resampling, viewed_grid
from rsseg_tf.datasets.view import View
from rsseg_tf.errors import InputError, listing
from rsseg_tf.raster.grids.grid import metres_text
from rsseg_tf.support import limits
from rsseg_tf.support.console import note
from rsseg_tf.support.findings.finding import Finding
from rsseg_tf.training.recipe import Recipe
from rsseg_tf.training.recipe.survey import Survey

EXACT = 1.01  # how near a scene must be to a pixel size that was asked for by number


def training_view(
    survey: Survey, recipe: Recipe, bands: Sequence[str], heights: Sequence[str]
) -> View:
    view = replace(survey.view, bands=tuple(bands), heights=tuple(heights), shrink=recipe.shrink)
    dataset, places = survey.dataset, survey.places
    if isinstance(recipe.pixel_size, str):
        size = survey.pixel_size
        view = replace(view, pixel_size=size and size * recipe.shrink)
    else:
        view = replace(view, pixel_size=recipe.pixel_size, tolerance=EXACT)
    unknown = [place.scene.id for place in places if place.grid.pixel_size is None]
    if unknown and recipe.pixel_size != "native" and recipe.shrink == 1:
        raise InputError(
            f"{dataset.path}: the recipe has pixel_size {recipe.pixel_size:g}, but that of "
            f"{listing(unknown)} is not known; state it with `pixel_size:` on those scenes"
        )
    if view.pixel_size is None:
        return view
    far = [p.scene.id for p in places if beyond_resampling(p.grid.pixel_sides, view.pixel_size)]
    if far and recipe.pixel_size != "native":
        raise InputError(
            f"recipe: pixel_size {recipe.pixel_size:g} is beyond the limit for {listing(far)}, of "
            f"{limits.ENLARGE} times finer or {limits.SHRINK} times coarser; it is given in metres"
        )
    if unknown:
        note(
            Finding(
                "resampled",
                f"no pixel size is known for {listing(unknown)}, which are taken to be like the "
                "others",
            )
        )
    if others := [place for place in places if _is_resampled(place, view)]:
        named = (f"{p.scene.id} ({metres_text(p.grid.pixel_size or 0)})" for p in others)
        text = f"training at {metres_text(view.pixel_size)} a pixel; resampling {listing(named, 3)}"
        note(Finding("resampled", text))
    return view


def _is_resampled(place: Place, view: View) -> bool:
    return viewed_grid(place.grid, place.grid.pixel_sides, view) is not place.grid
