"""A training step, and DINOv2 alone, beside the same networks in PyTorch."""

import subprocess
import time
from collections.abc import Callable, Iterator
from concurrent.futures import ProcessPoolExecutor
from contextlib import ExitStack, contextmanager
from functools import partial
from multiprocessing import get_context
from pathlib import Path
from subprocess import PIPE
from typing import Any

import numpy as np

import rsseg_tf
from benchmarks.timers import Rows, timed
from benchmarks.workspace import Workspace
from rsseg_tf.support.kernels import has_fast_int8, only_training
from rsseg_tf.support.parallel import ordered_map, usable_cores
from rsseg_tf.support.remote.remote_file import InputPath
from rsseg_tf.support.startup import load_tensorflow

ROUNDS = 4
WARMING = 4  # steps, which use up what was prepared during the others' turns
Turn = Callable[[], float]  # the seconds of one piece of work, now
_SAME = {"precision": "float32", "pixel_size": "native", "steps": 100}
_ASPP = {"model_options.backbone": "resnet50", "pretrained": "hf://timm/resnet50.a1_in1k"}
# The recipe, its changes, and how many steps make a turn.
CASES: dict[str, tuple[str, dict[str, Any], int]] = {
    "quick": ("quick", _SAME | {"optimizer.name": "adamw"}, 12),
    "quick with Muon": ("quick", _SAME, 12),
    "lite with Muon": ("lite", _SAME, 12),
    "aspp_decoder": ("aspp_decoder", _ASPP | {"tile": 192, "batch_size": 4}, 2),
}
_prepared: list[Callable[[], object]] = []


def _prepare_step(dataset: InputPath, name: str, changes: dict[str, Any]) -> None:
    """Make this process's step as `rsseg-tf train` would, with the making of its tiles."""
    from rsseg_tf.training.job import choose_kernels

    only_training()
    choose_kernels(rsseg_tf.load_recipe(name))
    recipe = rsseg_tf.load_recipe(name, changes)
    load_tensorflow()
    from rsseg_tf.training.devices.strategy import default_strategy
    from rsseg_tf.training.plan import make_plan
    from rsseg_tf.training.run.folder import Run
    from rsseg_tf.training.run.trainer import Trainer

    plan = make_plan(rsseg_tf.load_dataset(dataset, "few"), recipe)
    trainer = Trainer(plan, Run(Path(dataset).parent), default_strategy(), True, has_fast_int8())
    batches = trainer.batches()
    _prepared.append(lambda: trainer.step(next(batches), 1e-3))


def _prepare_encoder(precision: str) -> None:
    from rsseg_tf.teaching.features.extractor import Encoder

    encoder, cores = Encoder("published", 16, 256, precision), usable_cores()
    windows = np.random.default_rng(0).uniform(0, 255, (8, 256, 256, 3)).astype("f4")
    _prepared.append(lambda: list(ordered_map(encoder, windows, cores)))


def _turn(warming: int, steps: int) -> float:
    return float(np.mean([timed(_prepared[0])[0] for _ in range(warming + steps)][warming:]))


def _own(stack: ExitStack, prepare: Callable[[], None], warming: int, steps: int) -> Turn:
    pool = stack.enter_context(ProcessPoolExecutor(1, get_context("spawn")))
    pool.submit(prepare).result()
    return lambda: pool.submit(_turn, warming, steps).result()


@contextmanager
def _peer(python: Path) -> Iterator[Callable[[str, int], float]]:
    script = [str(python), str(Path(__file__).with_name("peer_step.py")), str(usable_cores())]
    with subprocess.Popen(script, stdin=PIPE, stdout=PIPE, text=True) as peer:

        def turn(work: str, steps: int) -> float:
            assert peer.stdin and peer.stdout
            print(work, steps, file=peer.stdin, flush=True)
            return float(peer.stdout.readline())

        yield turn


def _measured(turns: dict[str, Turn]) -> dict[str, np.ndarray]:
    def after_a_rest(turn: Turn) -> float:
        time.sleep(0.7)  # the threads of the turn before still spin, or fill their queue
        return turn()

    rounds = [[after_a_rest(turn) for turn in turns.values()] for _ in range(1 + ROUNDS)]
    return dict(zip(turns, np.transpose(rounds[1:]), strict=True))  # the first traces and compiles


def _row(name: str, ours: np.ndarray, *theirs: np.ndarray) -> list[str]:
    """Of several ways in PyTorch, the fastest counts."""
    row = [name, f"{np.median(ours) * 1e3:.0f}"]
    if not theirs:
        return [*row, "", ""]
    best = min(theirs, key=lambda own: float(np.median(own)))
    return [*row, f"{np.median(best) * 1e3:.0f}", f"{np.median(best / ours):.2f}"]


def step(workspace: Workspace) -> Rows:
    if workspace.others.peer is None:
        return []
    with ExitStack() as stack:
        peer, turns = stack.enter_context(_peer(workspace.others.peer)), dict[str, Turn]()
        for name, (recipe, changes, steps) in CASES.items():
            prepare = partial(_prepare_step, workspace.dataset.path, recipe, changes)
            turns[name] = _own(stack, prepare, min(WARMING, steps // 2), steps)
        for precision in ("int8", "float32"):
            turns[precision] = _own(stack, partial(_prepare_encoder, precision), 0, 1)
        works = {"quick": 8, "quick-compiled": 8, "aspp": 2, "encoder": 1}
        times = _measured(turns | {f"peer {w}": partial(peer, w, n) for w, n in works.items()})
    quick = (times["peer quick"], times["peer quick-compiled"])
    return [
        ("Work", "Ours, ms", "PyTorch, ms", "Times as fast"),
        _row("A step of `quick`, with AdamW", times["quick"], *quick),
        _row("A step of `quick` as it is, with Muon", times["quick with Muon"], *quick),
        _row("A step of `lite`", times["lite with Muon"]),
        _row("A step of `aspp_decoder` on ResNet-50", times["aspp_decoder"], times["peer aspp"]),
        *(
            _row(f"DINOv2 on 8 windows, {p}", times[p], times["peer encoder"])
            for p in ("int8", "float32")
        ),
    ]
