"""TensorFlow's failures in a training, as messages that say what to do."""

from collections.abc import Iterator
from contextlib import contextmanager

from rsseg_tf.errors import RunError, first_line
from rsseg_tf.support.cudnn import cudnn_advice
from rsseg_tf.support.memory import is_out_of_memory
from rsseg_tf.training.devices.memory_budget import leaner_fits
from rsseg_tf.training.recipe import Recipe
from rsseg_tf.training.run.folder import Run


class OutOfMemory(RunError):
    """A training did not fit its device."""


@contextmanager
def explained(recipe: Recipe, run: Run, replicas: int) -> Iterator[None]:
    from tensorflow import errors

    try:
        yield
    except (errors.OpError, MemoryError) as error:
        if "No space left" in str(error):
            raise RunError(f"{run.path}: the disk is full; the same command resumes") from error
        if is_out_of_memory(error):
            raise OutOfMemory(_memory_advice(recipe, replicas)) from error
        if advice := cudnn_advice(error):
            raise RunError(advice) from error
        if isinstance(error, errors.UnavailableError | errors.AbortedError | errors.CancelledError):
            raise RunError(
                f"lost contact with a worker ({first_line(error)}); start all again to resume"
            ) from error
        raise


def _memory_advice(recipe: Recipe, replicas: int) -> str:
    ways = []
    if not (recipe.recompute or recipe.xla):
        ways.append("--set recompute=true")
    splits = [fit.accumulate for fit in leaner_fits(recipe, replicas)]
    ways += [f"--set accumulate={n}" for n in splits if n > recipe.accumulate][:1]
    keeping = f", or keep the batch and any progress with {' or '.join(ways)}" if ways else ""
    return (
        f"out of memory with batches of {recipe.batch_size} x {recipe.crop} px. "
        f"Lower --batch-size or --tile{keeping}"
    )
