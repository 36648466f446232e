"""A training step, beside the same network in PyTorch and the rate of a matrix product."""

import json
import os
import subprocess
from pathlib import Path
from typing import Any

import numpy as np

import rsseg_tf
from benchmarks.measuring import Rows, isolated, timed
from benchmarks.workspace import Workspace
from rsseg_tf.support.kernels import ONEDNN, processor_has
from rsseg_tf.support.parallel import usable_cores
from rsseg_tf.support.startup import load_tensorflow

STEPS = 40
PLAIN = {"optimizer.name": "adamw"}
# The recipe, its changes, whether oneDNN is on, and whether the tiles are made meanwhile.
Case = tuple[str, dict[str, Any], bool, bool]
CASES: dict[str, Case] = {
    "quick": ("quick", {"precision": "float32"}, True, True),
    "scratch": ("scratch", {}, True, True),
    "scratch, without oneDNN": ("scratch", {}, False, True),
    "scratch, AdamW, one batch": ("scratch", PLAIN, True, False),
    "the same with XLA": ("scratch", PLAIN | {"xla": True}, True, False),
}
BFLOAT16: dict[str, Case] = {
    f"{name}, bfloat16": (name, {"precision": "mixed_bfloat16"}, True, True)
    for name in ("quick", "scratch")
}


def _ours(
    dataset: Path, name: str, changes: dict[str, Any], onednn: bool, fed: bool
) -> list[float]:
    """Return the seconds of a step, and the multiply-adds of its forward pass."""
    os.environ[ONEDNN] = str(int(onednn))
    load_tensorflow()
    from rsseg_tf.training.cluster import default_strategy
    from rsseg_tf.training.pipeline import Tiles
    from rsseg_tf.training.plan import build_network, make_plan
    from rsseg_tf.training.run_folder import Run
    from rsseg_tf.training.trainer import Trainer

    plan = make_plan(rsseg_tf.load_dataset(dataset, "few"), rsseg_tf.load_recipe(name, changes))
    step = Trainer(plan, Run(dataset.parent), default_strategy(), fresh=True).step
    batches = iter(Tiles(plan.sampler, plan.recipe, plan.card).batches())
    for _ in range(5):
        step(batch := next(batches), 1e-3)
    times = [timed(lambda: step(next(batches) if fed else batch, 1e-3))[0] for _ in range(STEPS)]
    network = build_network(plan.card, size=plan.recipe.tile)
    return [
        float(np.median(times)),
        plan.recipe.batch_size * rsseg_tf.models.count_multiply_adds(network),
    ]


def step(workspace: Workspace) -> Rows:
    cases = CASES | (BFLOAT16 if processor_has("avx512_bf16") else {})
    found = {name: isolated(_ours, workspace.dataset.path, *case) for name, case in cases.items()}
    forward = found["scratch"][1]
    if workspace.peer:
        script = [workspace.peer, Path(__file__).with_name("peer_step.py"), usable_cores(), STEPS]
        output = subprocess.run(list(map(str, script)), check=True, stdout=subprocess.PIPE).stdout
        found |= {name: [seconds, forward] for name, seconds in json.loads(output).items()}
    square = np.ones((3072, 3072), np.float32)
    peak = max(3072**3 / timed(np.matmul, square, square)[0] for _ in range(3))
    rows: Rows = [
        ("step", "ms", "tiles a second", "G a second", f"of the peak, {peak / 1e9:.0f} G")
    ]
    for name, (seconds, work) in found.items():
        rate = (work + 2 * forward) / seconds  # frozen layers have no backward pass
        cells = (f"{seconds * 1e3:.0f}", f"{8 / seconds:.1f}", f"{rate / 1e9:.0f}")
        rows.append((name, *cells, f"{rate / peak:.0%}"))
    return rows
