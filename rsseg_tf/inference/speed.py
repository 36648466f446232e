"""How fast a model maps, and how long a job will take."""

import time
from collections.abc import Callable

import numpy as np

from rsseg_tf.inference.predictor import Predictor
from rsseg_tf.support.console import note
from rsseg_tf.support.parallel import ordered_map

TRIAL_SECONDS = 1.0
SETTLED, WORTH_TELLING = 5.0, 30.0  # seconds before a rate is trusted, and that remain
# In the model's own pixels. A transformer maps about half as many in the time of a `distil`.
WORTH_DISTILLING = 250_000_000


def pixels_per_second(predictor: Predictor) -> float:
    """Time the network on its own windows. Their margins and overlaps count as waste."""
    network, side = predictor.sliding_window().network, predictor.grid.window
    window = np.empty((side, side, len(predictor.metadata.means)), np.float32)
    window[:] = predictor.metadata.means
    count, whole = network.engine.batch, (slice(None), slice(None))

    def run(_: int) -> object:
        return network([window] * count, [whole] * count, [None] * count, raw=True)

    run(0)
    start, done, threads = time.perf_counter(), 0, network.engine.threads
    while (seconds := time.perf_counter() - start) < TRIAL_SECONDS:
        done += count * len(list(ordered_map(run, range(2 * threads), threads)))
    long = 100 * side
    return done / seconds * (long / len(predictor.grid.spans(long))) ** 2


def duration_text(seconds: float) -> str:
    if seconds < 90:
        return f"{seconds:.0f} seconds"
    return f"{seconds / 60:.0f} minutes" if seconds < 5400 else f"{seconds / 3600:.1f} hours"


def forecasting(total: int, advance: Callable[..., None]) -> Callable[..., None]:
    """Wrap a progress bar's `advance`, to say once how long a large job will take."""
    began, done, told = 0.0, 0, False

    def counting(amount: int, status: str = "") -> None:
        nonlocal began, done, told
        advance(amount, status)
        # The first piece is a small part of a whole row of windows, so its time would mislead.
        began = began if done else time.monotonic()
        done += amount
        if not told and done and (spent := time.monotonic() - began) >= SETTLED:
            told = True
            if (left := spent * (total - done) / done) >= WORTH_TELLING:
                note(f"at this rate, mapping takes about {duration_text(left)} more")

    return counting


def distil_advice(predictor: Predictor, pixels: float) -> list[str]:
    """`pixels` are the model's own."""
    passes = 8 if predictor.tta else 1
    if not predictor.metadata.has_attention or pixels * passes < WORTH_DISTILLING:
        return []
    return [
        f"{predictor.engine.path}: is a large network for so much ground. `rsseg-tf distil` with "
        "this model and these images trains a small one to map like it, which would save much of "
        "the time"
    ]
