"""The width of objects that only points mark, on synthetic scenes, and the recipe for them."""

import numpy as np
import pytest
from scipy.spatial import KDTree

import rsseg_tf
from rsseg_tf.training.recipe.choice import RecipeRequest
from rsseg_tf.training.recipe.survey import Survey
from tests.support import write, write_dataset


def herd(folder, width, apart, of_all_colours=False):
    rng, side = np.random.default_rng(0), 480
    xy = np.mgrid[apart // 2 : side : apart, apart // 2 : side : apart].reshape(2, -1).T + 0.25
    distance, nearest = KDTree(xy).query(np.stack(np.mgrid[:side, :side][::-1], -1) + 0.5)
    greys = rng.choice([40, 200], len(xy)) if of_all_colours else np.full(len(xy), 40)
    grey = np.where(distance < width / 2, greys[nearest], 120)
    write(folder / "a.tif", rng.normal(grey, 8, (3, side, side)).astype("uint8"))
    (folder / "a.csv").write_text("x,y\n" + "".join(f"{x},{y}\n" for x, y in xy))
    file = write_dataset(
        folder,
        bands=["red", "green", "blue"],
        classes=["ground", {"name": "cow", "points": True}],
        scenes=[{"image": "a.tif", "label": {"path": "a.csv", "in_pixels": True}}],
    )
    return rsseg_tf.load_dataset(file)


@pytest.mark.parametrize(
    ("width", "apart", "of_all_colours"), [(8, 120, False), (40, 160, False), (14, 60, True)]
)
def test_sparse_objects_are_measured_on_the_image(tmp_path, width, apart, of_all_colours):
    widths = Survey(herd(tmp_path, width, apart, of_all_colours)).point_widths
    assert widths == {1: pytest.approx(width, rel=0.3)}


def test_objects_that_cover_the_ground_are_no_wider_than_they_are_apart(tmp_path):
    assert Survey(herd(tmp_path, 30, 12)).point_widths[1] <= 12


def test_points_change_the_keys_of_quick_that_the_user_has_not_set(tmp_path):
    request, usual = RecipeRequest("quick", {"predict.tta": False}), rsseg_tf.load_recipe("quick")
    request.fit_to(herd(tmp_path, 8, 120))
    assert request.recipe.steps > usual.steps and "steps" in request.recipe.auto
    assert not request.recipe.predict.tta
