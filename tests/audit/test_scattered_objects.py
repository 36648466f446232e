import numpy as np
import pytest
import shapely
from rasterio import features
from rasterio.transform import array_bounds
from scipy.ndimage import maximum_filter, minimum_filter

import rsseg_tf
from rsseg_tf.app.brush import stroke_shape
from rsseg_tf.audit.checks import check_dataset
from rsseg_tf.audit.label_checks.outlines import scattered_objects
from rsseg_tf.support.findings.finding import Stop
from tests.labelling import polygons
from tests.support import PLACE, write, write_dataset

SHAPE, FRAME = (300, 400), shapely.box(0, 0, 400, 300)
HOUSES = np.array(
    [
        shapely.affinity.rotate(shapely.box(x, y, x + 36, y + 28), x + y)
        for x in range(25, 400, 100)
        for y in range(30, 300, 100)
    ]
)
GAPS = shapely.points([(x, y) for x in (95, 195, 295) for y in (95, 195)])
DOTS = shapely.buffer(GAPS, 5, quad_segs=1)
TRUTH = features.rasterize(HOUSES, SHAPE).astype("uint8")
CLASSES = [{"name": "other", "value": 0}, {"name": "house", "value": 1, "objects": True}]


def dabs(places):
    return [stroke_shape([own, own + 3], 4, FRAME) for own in shapely.get_coordinates(places)]


def within(shapes):
    return np.where(features.rasterize(shapes, SHAPE), TRUTH, 9)


def eroded(labels, radius):
    side = 2 * radius + 1
    return np.where(maximum_filter(TRUTH, side) == minimum_filter(TRUTH, side), labels, 9)


@pytest.fixture
def image(tmp_path):
    grain = np.random.default_rng(0).integers(40, 90, (3, *SHAPE))
    return write(tmp_path / "image.tif", (grain + 120 * TRUTH).astype("uint8"))


def dataset(image, label, classes=CLASSES, **scene):
    if isinstance(label, np.ndarray):
        label = str(write(image.with_name("mask.tif"), label[None].astype("uint8")))
    scenes = [{"image": str(image), "label": label, **scene}]
    content = {"bands": ["red", "green", "blue"], "classes": classes, "ignore": [9]}
    return write_dataset(image.parent, **content, scenes=scenes)


def drawn(image, houses, others=(), layer="mine", **options):
    names = ["house"] * len(houses) + ["other"] * len(others)
    file = polygons(image.with_name("s.gpkg"), [*houses, *others], names, layer=layer)
    return {"path": str(file), "field": "kind", **options}


def is_refused(file):
    return bool(list(scattered_objects(rsseg_tf.load_dataset(file))))


SCATTERED = {
    "outlines and spots": lambda i: drawn(i, HOUSES[::2], DOTS),
    "every outline and nothing around": lambda i: drawn(i, HOUSES, DOTS),
    "points": lambda i: drawn(i, shapely.centroid(HOUSES), GAPS, line_width=2),
    "a mask": lambda _: within([*HOUSES[::2], *DOTS]),
    "a mask of scribbles": lambda _: within([*shapely.buffer(HOUSES, -9), *DOTS]),
    "spots on a background": lambda i: drawn(i, HOUSES[::3], DOTS, background="other"),
    "strokes on a background": lambda i: drawn(
        i, dabs(shapely.centroid(HOUSES)), layer="strokes", background="other"
    ),
}
COMPLETE = {
    "polygons": lambda i: drawn(i, HOUSES, background="other"),
    "traced on the page": lambda i: drawn(i, HOUSES, layer="strokes", background="other"),
    "round objects": lambda i: drawn(i, dabs(shapely.centroid(HOUSES)), background="other"),
    "yards": lambda i: drawn(i, HOUSES, shapely.buffer(HOUSES, -10), background="other"),
    "parcels that adjoin": lambda i: drawn(
        i, [shapely.box(x, y, x + 40, y + 40) for x in (50, 90, 130) for y in (50, 90)], DOTS[-1:]
    ),
    "many small areas": lambda _: within(shapely.buffer(HOUSES, 4)),
    "an area that cuts its objects": lambda _: within([shapely.box(40, 40, 145, 145)]),
    "a road through an area": lambda _: np.where(
        within([shapely.box(100, 100, 180, 180)]) == 9, 9, abs(np.indices(SHAPE)[0] - 140) < 8
    ),
    "eroded": lambda _: eroded(TRUTH, 3),
    "eroded far": lambda _: eroded(TRUTH, 8),
    "eroded, in one area": lambda _: eroded(within([shapely.box(0, 0, 200, 100)]), 3),
}


@pytest.mark.parametrize("kind", [*SCATTERED, *COMPLETE])
def test_objects_need_labels_that_show_where_they_end(kind, image):
    assert is_refused(dataset(image, (SCATTERED | COMPLETE)[kind](image))) == (kind in SCATTERED)


def test_an_area_vouches_for_its_outlines_but_not_for_strokes(image):
    area = list(array_bounds(*SHAPE, PLACE["transform"]))
    assert not is_refused(dataset(image, drawn(image, HOUSES, DOTS, background="other"), area=area))
    image.with_name("s.gpkg").unlink()
    label = SCATTERED["strokes on a background"](image)
    assert is_refused(dataset(image, label, area=area))


def test_points_for_counting_are_no_scattered_samples(image):
    label = drawn(image, shapely.centroid(HOUSES), background="other")
    file = dataset(image, label, ["other", {"name": "house", "points": True}])
    assert list(scattered_objects(rsseg_tf.load_dataset(file), every_class=True)) == []


def test_init_inspect_and_train_agree_and_name_the_way_that_works(image, tmp_path):
    samples, file = drawn(image, HOUSES[[0, 2, 9, 11]], DOTS)["path"], tmp_path / "draft.yaml"
    with pytest.raises(Stop, match=r"finished.*scattered-objects"):
        rsseg_tf.init(image, samples, file, objects=True)
    rsseg_tf.init(image, samples, file, samples=True)
    check_dataset(rsseg_tf.load_dataset(file))
    with pytest.raises(Stop, match="scattered-objects"):
        rsseg_tf.train(file, out=tmp_path / "run", overrides={"objects": True})
    file.write_text(file.read_text().replace('"house"', '"house", objects: true'))
    assert ["scattered samples" in own for own in rsseg_tf.inspect(file).problems] == [True]
    with pytest.raises(Stop, match=r"house are scattered.*finished"):
        rsseg_tf.train(file, out=tmp_path / "run")
    assert not (tmp_path / "run").exists()
    check_dataset(rsseg_tf.load_dataset(file), objects=False)
