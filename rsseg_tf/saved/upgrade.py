"""How models and runs of earlier formats behave, so that they go on as they began."""

import colorsys
from typing import NamedTuple

from rsseg_tf.raster.bands.choice import Naming
from rsseg_tf.raster.class_colours import to_hex
from rsseg_tf.raster.classes import ClassTable

CARD_FORMAT = 3  # a class without a colour is shown by its name, and not by its index
RUN_FORMAT = 3  # adds `pretrained`, and has the papers' form of momentum


class RunHabits(NamedTuple):
    format: int = RUN_FORMAT  # that its record keeps
    card_format: int = CARD_FORMAT  # that its model gets
    reads_as_stored: bool = False  # whatever its scenes' files say of their bands and units
    keeps_true_epochs: bool = False  # its schedule is not fitted into a given number of steps
    rescores_best: bool = False  # its best score so far may count classes that the truth lacks
    has_earlier_rows: bool = False  # in an experiment, its recipe is its row's `earlier`
    rate_in_velocity: bool = False  # its SGD is Keras's, and so are the velocities it has saved
    mends: bool = True  # untagged nodata, other bit depths and LabelMe's corners are put right


def run_habits(format: int) -> RunHabits:
    if format > 2:
        return RunHabits(format)
    if format == 2:
        return RunHabits(format, card_format=2, rate_in_velocity=True, mends=False)
    return RunHabits(
        format,
        card_format=1,
        reads_as_stored=True,
        keeps_true_epochs=True,
        rescores_best=True,
        has_earlier_rows=True,
        rate_in_velocity=True,
        mends=False,
    )


def card_naming(format: int, needed: tuple[str, ...], by_position: bool) -> Naming:
    """Return how a model finds its bands. `by_position` is the habit of their dataset file."""
    if format > 1:
        return Naming(needed, position="last" if by_position else "never")
    # It was trained without regard to colour tags, so those of its images may be wrong. With a
    # dataset file of its time, it gives the maps that it always gave.
    return Naming(needed, trust="descriptions", position="first" if by_position else "last")


def card_table(format: int, table: ClassTable) -> ClassTable:
    """Return a model's classes with the colours that its maps have always had."""
    if format > 2:
        return table
    classes = (
        own if own.color else own.model_copy(update={"shown_as": own.shown_as or _hue_of(index)})
        for index, own in enumerate(table.classes)
    )
    return table.model_copy(update={"classes": tuple(classes)})


def _hue_of(index: int) -> str:
    if index == 0:
        return "#C8C8C8"
    rgb = colorsys.hsv_to_rgb((index - 1) * 0.618034 % 1, 0.75, 0.9 - index % 3 / 10)
    return to_hex(tuple(round(part * 255) for part in rgb))
