"""The CRF against pydensecrf and scikit-image, called in the usual way on a whole array."""

from typing import Any

import numpy as np
import rasterio
from skimage.segmentation import slic

import rsseg_tf
from benchmarks.timers import Rows, timed
from benchmarks.workspace import Workspace
from rsseg_tf.crf import CrfSettings, superpixel_vote
from rsseg_tf.crf.availability import has_pydensecrf
from rsseg_tf.crf.blocks import block_side

SIDE = 2000
WIDE = {
    "appearance_sigma": 80,
    "colour_sigma": 13,
    "appearance_weight": 10,
    "smoothness_sigma": 3,
    "smoothness_weight": 3,
}


def plain(
    image: np.ndarray, probabilities: np.ndarray, method: str, settings: CrfSettings
) -> np.ndarray:
    from pydensecrf.densecrf import DenseCRF2D
    from pydensecrf.utils import unary_from_labels, unary_from_softmax

    height, width, classes = probabilities.shape
    if method == "crf":
        unary = unary_from_softmax(np.moveaxis(probabilities, -1, 0))
    else:
        segments = slic(
            image,
            height * width // settings.superpixel_size**2,
            settings.compactness,
            start_label=0,
        )
        voted = superpixel_vote(probabilities.argmax(-1).astype(np.uint8), segments, classes)
        unary = unary_from_labels(voted, classes, settings.confidence, zero_unsure=False)
    field = DenseCRF2D(width, height, classes)
    field.setUnaryEnergy(np.ascontiguousarray(unary))
    field.addPairwiseGaussian(settings.smoothness_sigma, settings.smoothness_weight)
    field.addPairwiseBilateral(
        settings.appearance_sigma, settings.colour_sigma, image, settings.appearance_weight
    )
    return np.asarray(field.inference(settings.iterations)).argmax(0).reshape(height, width)


def crf(workspace: Workspace) -> Rows:
    if not has_pydensecrf():
        return []
    with (
        rasterio.open(workspace.mosaic()[0]) as source,
        rasterio.open(workspace.mosaic()[1]) as labels,
    ):
        window = ((0, SIDE), (0, SIDE))
        image, truth = (
            np.moveaxis(source.read(window=window), 0, -1).copy(),
            labels.read(1, window=window),
        )
    _, probabilities = rsseg_tf.predict(workspace.run("lite"), image, probabilities=True)
    rsseg_tf.refine(image[:64, :64], probabilities[:64, :64], method="superpixel-crf")  # compiles
    scored = truth != 255

    times = ("Plain, s", "Ours, s", "Times as fast")
    rows: Rows = [("Method", *times, "Equal labels", "At block edges", "Accuracy, plain", "Ours")]
    cases: list[tuple[str, str, dict[str, Any]]] = [
        ("crf", "", {}),
        ("crf", ", sigma 80 px", WIDE),
        ("superpixel-crf", "", {}),
    ]
    for method, remark, values in cases:
        slow, expected = timed(plain, image, probabilities, method, CrfSettings(**values))
        fast, result = timed(rsseg_tf.refine, image, probabilities, method=method, settings=values)
        side = block_side(probabilities.shape[-1], CrfSettings(**values))
        near_edge = (np.arange(SIDE) + 4) % side < 8
        equal, seams = np.equal(np.asarray(result), expected), near_edge[:, None] | near_edge
        accuracies = (f"{(each == truth)[scored].mean():.4f}" for each in (expected, result))
        rows.append(
            (
                f"`{method}`{remark}",
                f"{slow:.1f}",
                f"{fast:.2f}",
                f"{slow / fast:.1f}",
                f"{equal.mean():.3%}",
                f"{equal[seams].mean():.3%}",
                *accuracies,
            )
        )
    return rows
