"""How models and runs of earlier formats behave, so that they go on as they began."""

from typing import NamedTuple

from rsseg_tf.raster.bands.choice import Naming

CARD_FORMAT = 2  # adds `pixel_size`, `shrink`, `units`, `rim`, `smallest` and margins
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
    if format > 1:
        return RunHabits(format, rate_in_velocity=format == 2, mends=format > 2)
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
