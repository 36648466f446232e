"""SAM 2.1 against `transformers`: live in the slow tests, and else by values that it gave."""

import os
from pathlib import Path

import numpy as np
import pytest
from skimage import data

from benchmarks.sam_client import peer_sam
from rsseg_tf.models.sam.weights import pretrained_decoder, pretrained_encoder
from rsseg_tf.outlining.network import MEAN, STD, Sam
from rsseg_tf.published.sources import weights_file

# Points as shares of the image's side, their labels, and whether they correct an earlier mask.
PROMPTS = {
    "click": ([[(0.45, 0.25)], [(0.8, 0.7)]], [[1], [1]], False),
    "box": ([[(0.3, 0.05), (0.6, 0.45)]], [[2, 3]], False),
    "correction": ([[(0.45, 0.25), (0.4, 0.1), (0.3, 0.05), (0.6, 0.45)]], [[1, 0, 2, 3]], True),
}
# Of transformers 5.27.1 in float64: for each prompt, the four scores and the four mean logits.
RECORDED = [
    [0.929, 0.08949, 0.96377, 0.66054, -12.18739, -1.94021, -19.96851, -8.91594],
    [0.69654, 0.29936, 0.46382, 0.30338, -4.67245, -6.40455, -20.3244, -9.95644],
    [0.95244, 0.90831, 0.90235, 0.91564, -12.90069, -11.66737, -15.82311, -12.12592],
    [0.95095, 0.69442, 0.93491, 0.93585, -15.92021, -10.09298, -15.3334, -12.01493],
]


def photograph(side):
    own = data.astronaut()
    return (
        own[:: 512 // side, :: 512 // side]
        if side < 512
        else own.repeat(side // 512, 0).repeat(side // 512, 1)
    )


def prompts(side):
    earlier = 20 - 200 * np.hypot(*(np.indices((side // 4,) * 2) * 4 / side - 0.35))
    for points, labels, corrects in PROMPTS.values():
        yield np.array(points) * side, np.array(labels), earlier.clip(-20) if corrects else None


def of_onnx(sam):
    levels = sam.embed(photograph(512))
    return [*levels, *(own for prompt in prompts(512) for own in sam.decode(levels, *prompt)[:2])]


def of_keras(side):
    file = weights_file("sam2_tiny", "published")
    levels = pretrained_encoder(file, side)((photograph(side)[None] - MEAN) / STD)
    found, decoder = list(levels), pretrained_decoder(file, side)
    for points, labels, earlier in prompts(side):
        mask = np.zeros((side // 4,) * 2) if earlier is None else earlier
        given = [
            points * 2 / side - 1,
            labels,
            mask[None, ..., None],
            np.float32([earlier is not None]),
        ]
        found += decoder([*map(np.asarray, levels), *given])[:2]
    return [np.asarray(own) for own in found]


def of_transformers(side, dtype):
    if not (python := os.environ.get("RSSEG_TF_TEST_PEER")):
        pytest.skip("set RSSEG_TF_TEST_PEER to a Python with benchmarks/peer-requirements.txt")
    with peer_sam(Path(python), side, dtype, side < 1024) as peer:
        peer("embed", 0, photograph(side))
        masks = (own for prompt in prompts(side) for own in peer("all_masks", 0, *prompt))
        return [*peer("features", 0), *masks]


def summary(outputs):
    return np.hstack([np.vstack(outputs[4::2]), np.vstack(outputs[3::2]).mean((2, 3))])


def test_the_masks_and_scores_are_those_that_transformers_gave():
    exact, usual = of_onnx(Sam(precision="float32")), of_onnx(Sam())
    np.testing.assert_allclose(summary(exact), RECORDED, atol=2e-4)
    for a, b in zip(exact[3::2], usual[3::2], strict=True):
        assert ((a > 0) & (b > 0)).sum() > 0.9 * ((a > 0) | (b > 0)).sum()


@pytest.mark.slow
@pytest.mark.parametrize(("form", "side"), [("onnx", 512), ("keras", 1024)])
def test_it_differs_from_transformers_about_as_much_as_rounding_does(form, side):
    """At 1024 px, transformers is as it comes. Run with -s for the figures in docs/weights.md."""
    single, true = (of_transformers(side, dtype) for dtype in ("float32", "float64"))
    ours = of_onnx(Sam(precision="float32")) if form == "onnx" else of_keras(side)
    for name, part in (("features", np.s_[:3]), ("logits", np.s_[3::2]), ("scores", np.s_[4::2])):
        gaps = [
            max(np.abs(x - y).max() for x, y in zip(a[part], b[part], strict=True))
            for a, b in ((ours, single), (ours, true), (single, true))
        ]
        print(
            form,
            side,
            name,
            "ours-float32, ours-float64, float32-float64:",
            *(f"{g:.1e}" for g in gaps),
        )
        assert max(gaps[:2]) <= 3 * gaps[2]
