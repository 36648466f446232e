"""One small synthetic plot, for tests to write in many ways."""

import numpy as np
import shapely

import rsseg_tf
from tests.support import write, write_dataset

ROOF, POND = shapely.box(8, 8, 24, 24), shapely.box(36, 40, 56, 52)
TRUTH = np.zeros((64, 64), "uint8")
TRUTH[8:24, 8:24], TRUTH[40:52, 36:56] = 1, 2
COUNTS = {"background": 3600, "roof": 256, "pond": 240, "ignored": 0}
HEIGHT = (TRUTH == 1) * np.float32(6) + np.random.default_rng(0).random(TRUTH.shape, "float32")


def picture(seed=0, truth=TRUTH):
    colours = np.array([(90, 140, 70), (190, 80, 60), (40, 70, 150)])[truth]
    grain = np.random.default_rng(seed).normal(0, 5, colours.shape)
    return np.moveaxis(colours + grain, -1, 0).astype("uint8")


def dataset(folder, *scenes, **more):
    """Scenes are given as what they have other than the plain image and its true labels."""
    plain = {"image": "plain.tif", "label": "truth.tif"}
    write(folder / "plain.tif", picture())
    write(folder / "truth.tif", TRUTH)
    listed = [plain | {"id": f"s{number}"} | own for number, own in enumerate(scenes)]
    content = {"bands": ["red", "green", "blue"], "classes": list(COUNTS)[:3]}
    return write_dataset(folder, **content | {"scenes": listed} | more)


def found(file, **options):
    """Return the messages of `inspect` by their codes."""
    return {own.code: own for own in rsseg_tf.inspect(file, **options).findings}


def counts(file):
    report = rsseg_tf.inspect(file).as_data()
    assert not [own for own in report["findings"] if own["code"] == "unreadable"]
    return dict(zip([*report["classes"], "ignored"], report["pixels"], strict=True))
