"""Deciding how a training reads its scenes: which bands, and at which pixel size."""

from collections.abc import Sequence
from dataclasses import replace

from rsseg_tf.datasets.dataset import Dataset
from rsseg_tf.datasets.places import Place, usual_pixel_size
from rsseg_tf.datasets.reader import beyond_resampling, dataset_view, viewed_grid
from rsseg_tf.datasets.view import ALIKE, View
from rsseg_tf.errors import InputError, listing
from rsseg_tf.raster.grid import metres_text
from rsseg_tf.saved.card import Card
from rsseg_tf.support import limits
from rsseg_tf.support.console import note
from rsseg_tf.training.coarsening import choose_coarsening
from rsseg_tf.training.recipe import Recipe

EXACT = 1.01  # how near a scene must be to a pixel size that was asked for by number


def with_pixel_size(dataset: Dataset, recipe: Recipe, source: Card | None) -> Recipe:
    """Decide `pixel_size: auto`, and say why. `source` is a model that is being fine-tuned."""
    if recipe.pixel_size != "auto":
        return recipe
    places = [Place.of(scene) for scene in dataset.split("train")]
    usual = usual_pixel_size((place.pixel_size, place.outline.area) for place in places)
    if source and source.pixel_size and usual:
        factor, reason = max(1.0, source.pixel_size / usual), "the model to fine-tune has that"
    elif source:
        factor, reason = source.shrink, "the model to fine-tune was trained so"
    else:
        view = replace(dataset_view(dataset), pixel_size=usual)
        factor, reason = choose_coarsening(dataset, view, recipe.tile)
    factor = round(factor, 3) if factor > ALIKE else 1.0
    size = float(f"{usual * factor:.4g}") if usual and factor > 1 else None
    chosen = "the images' own" if factor == 1 else f"{factor:g} times the images' own"
    metres = f", {metres_text(size)}" if size else ""
    note(f"pixel size: {chosen}{metres}, as {reason}. To choose another, --set pixel_size=")
    return recipe.model_copy(update={"pixel_size": size or "native", "shrink": factor})


def training_view(
    dataset: Dataset, recipe: Recipe, bands: Sequence[str], heights: Sequence[str], run_format: int
) -> View:
    view = replace(
        dataset_view(dataset), bands=tuple(bands), heights=tuple(heights), shrink=recipe.shrink
    )
    if run_format == 1:
        return view.literal()
    places = [Place.of(scene) for scene in dataset.split("train")]
    if isinstance(recipe.pixel_size, str):
        size = usual_pixel_size((place.pixel_size, place.outline.area) for place in places)
        view = replace(view, pixel_size=size and size * recipe.shrink)
    else:
        view = replace(view, pixel_size=recipe.pixel_size, tolerance=EXACT)
    unknown = [place.scene.id for place in places if place.pixel_size is None]
    if unknown and recipe.pixel_size != "native" and recipe.shrink == 1:
        raise InputError(
            f"{dataset.path}: the recipe has pixel_size {recipe.pixel_size:g}, but that of "
            f"{listing(unknown)} is not known; state it with `pixel_size:` on those scenes"
        )
    if view.pixel_size is None:
        return view
    far = [p.scene.id for p in places if beyond_resampling(p.pixel_sides, view.pixel_size)]
    if far and recipe.pixel_size != "native":
        raise InputError(
            f"recipe: pixel_size {recipe.pixel_size:g} is beyond the limit for {listing(far)}, of "
            f"{limits.ENLARGE} times finer or {limits.SHRINK} times coarser; it is given in metres"
        )
    if unknown:
        note(
            f"no pixel size is known for {listing(unknown)}, which are taken to be like the others"
        )
    if others := [place for place in places if _is_resampled(place, view)]:
        named = (f"{p.scene.id} ({metres_text(p.pixel_size or 0)})" for p in others)
        note(f"training at {metres_text(view.pixel_size)} a pixel; resampling {listing(named, 3)}")
    return view


def _is_resampled(place: Place, view: View) -> bool:
    return viewed_grid(place.grid, place.pixel_sides, view) is not place.grid
