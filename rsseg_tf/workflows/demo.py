"""`demo`: the whole job on a synthetic town, through the functions that the commands call."""

import json
from pathlib import Path
from typing import Any

from rsseg_tf.crf.availability import HOW_TO_GET, has_pydensecrf
from rsseg_tf.crf.refine import refine
from rsseg_tf.datasets.dataset import load_dataset
from rsseg_tf.datasets.previews import scene_views
from rsseg_tf.datasets.reader import dataset_view
from rsseg_tf.datasets.synthetic import write_town
from rsseg_tf.errors import InputError, listing
from rsseg_tf.evaluation.evaluate import evaluate
from rsseg_tf.inference.predict import predict
from rsseg_tf.plots import panels, save_figure
from rsseg_tf.support.console import note
from rsseg_tf.support.outputs import StrPath, as_path, write_text
from rsseg_tf.training.run.folder import Run
from rsseg_tf.training.train import train
from rsseg_tf.workflows.manifest import Manifest
from rsseg_tf.workflows.tune_crf import format_tuning, tune_crf

STEPS = 500
MARKER = ".rsseg-tf-demo"
WRITTEN = (
    "town/dataset.yaml", "town/*/*_[0-9].tif", "run/model.keras", "run/recipe.yaml", "run/crf.json",
    "map.tif", "probabilities.tif", "refined.tif", "report.html", "scores.json", "demo.png",
)  # fmt: skip


def demo(out: StrPath = "demo", *, steps: int = STEPS) -> dict[str, Any]:
    """Generate a synthetic town, train, map a scene not seen before, refine and score it.

    Returns the scores of the refined map. `out` gets the data, the run, the maps and a picture.
    """
    folder = as_path(out)
    if (
        folder.exists()
        and not (folder / MARKER).exists()
        and (folder.is_file() or any(folder.iterdir()))
    ):
        raise InputError(f"{folder}: is not empty, and not an earlier demo; choose another --out")
    if steps < 1:
        raise InputError(f"--steps must be at least 1; got {steps}")
    manifest = Manifest(folder / MARKER, WRITTEN)
    if changed := manifest.changed():
        raise InputError(
            f"{folder}: holds files that may have been edited ({listing(changed, 3)}); "
            "choose another --out"
        )
    manifest.record()
    try:
        return _run(folder, steps)
    finally:
        manifest.record()


def _run(folder: Path, steps: int) -> dict[str, Any]:
    note("1/5 generating a synthetic town")
    dataset = load_dataset(write_town(folder / "town"))
    (scene,) = dataset.split("test")

    note("2/5 training")
    settings = {"inputs.heights": ["ndsm"], "validate_every": -(-steps // 3)}
    settings |= {"bank.passes": 8}  # the town is so small that more tiles would only repeat it
    run = train(
        dataset, "quick", folder / "run", steps=steps, tile=64, overrides=settings, overwrite=True
    )

    note("3/5 mapping a scene that the model has not seen")
    plain, probabilities = folder / "map.tif", folder / "probabilities.tif"
    predict(run, scene.image, plain, ndsm=scene.ndsm, probabilities=probabilities, overwrite=True)

    note("4/5 refining, with CRF parameters chosen on the validation scene")
    if not has_pydensecrf():
        note(f"using the built-in CRF engine; for the papers' own, {HOW_TO_GET}")
    tuned = tune_crf(run, dataset, overwrite=True)
    note(format_tuning(tuned))
    method = max(tuned["methods"], key=lambda name: tuned["methods"][name]["gain"])
    refined = folder / "refined.tif"
    refine(scene.image[0], probabilities, refined, method=method, run=run, overwrite=True)

    note("5/5 scoring")
    before = evaluate(dataset, plain)["full"]["overall_accuracy"]
    scores = evaluate(dataset, refined, report=folder / "report.html", overwrite=True)
    write_text(folder / "scores.json", json.dumps(scores, indent=2) + "\n")
    views, _ = scene_views(scene, dataset_view(dataset), dataset.table, refined)
    titled = {
        "synthetic image (IRRG)" if name == "image" else name: view for name, view in views.items()
    }
    save_figure(panels(titled, dataset.table), folder / "demo.png")
    note(
        f"overall accuracy {before:.4f} before {method}; "
        f"see {folder / 'demo.png'} and {folder / 'report.html'}"
    )
    if fallback := Run(run).fallback():
        note(fallback.warning)
    return scores
