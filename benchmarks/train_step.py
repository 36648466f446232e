"""A training step, beside the same network in PyTorch and the rate of a matrix product."""

import os
import subprocess
import time
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from contextlib import ExitStack
from functools import partial
from multiprocessing import get_context
from pathlib import Path
from subprocess import PIPE
from typing import Any

import numpy as np

import rsseg_tf
from benchmarks.timers import Rows, timed
from benchmarks.workspace import Workspace
from rsseg_tf.support.kernels import ONEDNN, processor_has
from rsseg_tf.support.parallel import usable_cores
from rsseg_tf.support.startup import load_tensorflow

# The cases take turns, so that a machine whose speed drifts treats them all alike.
ROUNDS, STEPS = 12, 5
PLAIN = {"optimizer.name": "adamw"}
# The recipe, its changes, whether oneDNN is on, and whether the tiles are made meanwhile.
Case = tuple[str, dict[str, Any], bool, bool]
CASES: dict[str, Case] = {
    "lite": ("lite", {"precision": "float32"}, True, True),
    "scratch": ("scratch", {}, True, True),
    "scratch, without oneDNN": ("scratch", {}, False, True),
    "scratch, AdamW, one batch": ("scratch", PLAIN, True, False),
    "the same with XLA": ("scratch", PLAIN | {"xla": True}, True, False),
}
BFLOAT16: dict[str, Case] = {
    f"{name}, bfloat16": (name, {"precision": "mixed_bfloat16"}, True, True)
    for name in ("lite", "scratch")
}


Turn = Callable[[], float]  # the seconds of a step, now
_prepared: list[Callable[[], object]] = []


def _prepare(dataset: Path, name: str, changes: dict[str, Any], onednn: bool, fed: bool) -> int:
    """Make this process's step. Return the multiply-adds of its forward pass."""
    os.environ[ONEDNN] = str(int(onednn))
    load_tensorflow()
    from rsseg_tf.training.data.pipeline import Tiles
    from rsseg_tf.training.devices.strategy import default_strategy
    from rsseg_tf.training.plan import build_network, make_plan
    from rsseg_tf.training.run.folder import Run
    from rsseg_tf.training.run.trainer import Trainer

    plan = make_plan(rsseg_tf.load_dataset(dataset, "few"), rsseg_tf.load_recipe(name, changes))
    step = Trainer(plan, Run(dataset.parent), default_strategy(), fresh=True).step
    batches = iter(Tiles(plan.sampler, plan.recipe, plan.card).batches())
    batch = next(batches)
    _prepared.append(lambda: step(next(batches) if fed else batch, 1e-3))
    network = build_network(plan.card, size=plan.recipe.tile)
    return plan.recipe.batch_size * rsseg_tf.models.count_multiply_adds(network)


def _turn() -> float:
    return float(np.median([timed(_prepared[0])[0] for _ in range(STEPS)]))


def _own_turn(pool: ProcessPoolExecutor) -> float:
    return pool.submit(_turn).result()


def _peer_turn(peer: "subprocess.Popen[str]", way: str) -> float:
    assert peer.stdin and peer.stdout
    print(way, file=peer.stdin, flush=True)
    return float(peer.stdout.readline())


def step(workspace: Workspace) -> Rows:
    cases = CASES | (BFLOAT16 if processor_has("avx512_bf16") else {})
    square = np.ones((2048, 2048), np.float32)
    turns: dict[str, Turn] = {"peak": lambda: timed(np.matmul, square, square)[0]}
    work = {}
    with ExitStack() as stack:
        for name, case in cases.items():
            pool = stack.enter_context(ProcessPoolExecutor(1, get_context("spawn")))
            work[name] = pool.submit(_prepare, workspace.dataset.path, *case).result()
            turns[name] = partial(_own_turn, pool)
        if workspace.peer:
            script = [
                workspace.peer,
                Path(__file__).with_name("peer_step.py"),
                usable_cores(),
                STEPS,
            ]
            peer = subprocess.Popen(list(map(str, script)), stdin=PIPE, stdout=PIPE, text=True)
            stack.enter_context(peer)
            turns |= {f"PyTorch, {w}": partial(_peer_turn, peer, w) for w in ("eager", "compiled")}
        rounds = [[_after_a_rest(turn) for turn in turns.values()] for _ in range(1 + ROUNDS)]
    times = dict(zip(turns, np.transpose(rounds[1:]), strict=True))  # the first traces and compiles
    peak, forward = len(square) ** 3 / np.median(times.pop("peak")), work["scratch"]
    rows: Rows = [("step", "ms", "quartiles", "tiles a second", f"of the peak, {peak / 1e9:.0f} G")]
    for name, own in times.items():
        low, usual, high = np.percentile(own, (25, 50, 75))
        rate = (work.get(name, forward) + 2 * forward) / usual  # frozen layers go only forward
        cells = (f"{usual * 1e3:.0f}", f"{low * 1e3:.0f} to {high * 1e3:.0f}", f"{8 / usual:.1f}")
        rows.append((name, *cells, f"{rate / peak:.0%}"))
    return rows


def _after_a_rest(turn: Turn) -> float:
    time.sleep(0.2)  # the threads of the turn before still spin, or fill their queue
    return turn()
