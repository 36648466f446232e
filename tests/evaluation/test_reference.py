import numpy as np
import pytest
import shapely

from rsseg_tf import InputError, evaluate, load_dataset
from rsseg_tf.evaluation.class_tables import load_classes
from tests.inference.test_vectorize import write_map
from tests.labelling import GRID, polygons
from tests.support import PLACE, write

NAMES = np.array(["grass", "roof", "water"])
LABELS = np.zeros((48, 64), "uint8")
LABELS[:16, :32], LABELS[32:, 32:] = 1, 2
ROWS, COLUMNS = np.divmod(np.arange(60) * 51, 64)
MAPPED = LABELS[ROWS, COLUMNS]
TRUE = np.where(np.arange(60) % 5, MAPPED, (MAPPED + 1) % 3)  # the map is 80 % right
WHO = np.array(["ann", "bo"])[np.arange(60) // 30]
GERMAN = np.array(["Gras", "Dach", "Wasser"])
EASY = np.where(TRUE == MAPPED, NAMES[TRUE], "")


@pytest.fixture
def map_file(tmp_path):
    return write_map(tmp_path / "map.tif", LABELS, names=NAMES.tolist(), **PLACE)


def points(folder, columns):
    places = GRID.to_ground(np.column_stack([COLUMNS, ROWS]) + 0.5).T
    rows = zip(range(60), *places, *columns.values(), strict=True)
    lines = [",".join(map(str, row)) for row in (("plot", "x", "y", *columns), *rows)]
    (file := folder / "points.csv").write_text("\n".join(lines))
    return file


def accuracy(*files, **options):
    return evaluate(*files, **options)["full"]["overall_accuracy"]


@pytest.mark.parametrize(
    ("columns", "expected"),
    [
        ({"class": NAMES[MAPPED], "reference": NAMES[TRUE]}, 0.8),
        ({"a": NAMES[TRUE], "b": NAMES[MAPPED], "who": WHO}, 0.8),
        ({"first": NAMES[TRUE], "second": np.char.upper(NAMES[TRUE]), "code": TRUE + 1}, 0.8),
        ({"type": WHO, "Land cover": NAMES[TRUE]}, 0.8),
        ({"class": NAMES[MAPPED], "who": WHO}, 1),
        ({"map": NAMES[MAPPED], "reference": NAMES[MAPPED]}, 1),
    ],
)
def test_the_truth_is_found_by_its_values(columns, expected, map_file, tmp_path):
    assert accuracy(points(tmp_path, columns), map_file) == expected


@pytest.mark.parametrize(
    "columns",
    [
        {"ann": NAMES[TRUE], "bo": NAMES[np.r_[TRUE[:-3], (TRUE[-3:] + 1) % 3]]},
        {"class": NAMES[MAPPED], "reference": [""] * 60},
        {"Karte": NAMES[MAPPED], "Gelaende": GERMAN[TRUE]},
        {"class": NAMES[MAPPED], "GrndTruth": TRUE + 1},
        {"predicted": NAMES[MAPPED]},
    ],
)
def test_a_truth_that_is_in_doubt_stops_and_lists_the_fields(columns, map_file, tmp_path):
    with pytest.raises(InputError, match=".*".join([*columns, "doubtful-field"])):
        evaluate(points(tmp_path, columns), map_file)


def test_hard_points_left_empty_beside_the_maps_answer_widen_the_interval(map_file, tmp_path):
    result = evaluate(points(tmp_path, {"class": NAMES[MAPPED], "reference": EASY}), map_file)
    assert result["points"]["unfilled"] == 12 and result["estimate"]["accuracy"]["low"] < 0.8


def test_codes_need_their_classes(map_file, tmp_path):
    file = points(tmp_path, {"lc": TRUE + 1.0})
    with pytest.raises(InputError, match=r"unknown class .*--classes 1=grass"):
        evaluate(file, map_file)
    assert accuracy(file, map_file, classes="1=grass,2=roof,3=water") == 0.8


def test_points_on_ground_that_another_program_left_empty_stop(tmp_path):
    unsure = write(tmp_path / "m.tif", np.where(LABELS == 2, 255, LABELS).astype("uint8"))
    with pytest.raises(InputError, match=r"m\.tif is empty.*biased-points"):
        evaluate(points(tmp_path, {"class": NAMES[TRUE]}), unsure, classes="grass,roof,water")


BOXES = [shapely.box(0, 0, 10, 20), shapely.box(40, 0, 60, 10), shapely.box(40, 40, 50, 45)]


def test_polygons_are_scored_where_they_lie(map_file, tmp_path):
    file = polygons(tmp_path / "v.shp", BOXES, ["Roof", "grass", "water"], "EPSG:4326", "veg")
    scores = evaluate(file, map_file, report=tmp_path / "report.html")["full"]
    assert scores["confusion"] == [[200, 0, 0], [40, 160, 0], [0, 0, 50]]
    for box, name in zip(BOXES, ["roof", "grass", "water"], strict=True):
        layers = polygons(tmp_path / "v.gpkg", [box], [None], field="note", layer=name)
    assert evaluate(layers, map_file)["full"] == scores


@pytest.mark.parametrize(
    ("shapes", "names", "cause"),
    [
        (BOXES, ["roof", "grass", "sand"], "unknown class 'sand'"),
        (BOXES[:1], ["roof"], "partial-labels"),
        ([BOXES[0], shapely.box(0, 0, 30, 30)], ["roof", "grass"], "covered-labels"),
        ([BOXES[0], shapely.Point(30, 30)], ["roof", "grass"], "mixes polygons with points"),
    ],
)
def test_polygons_that_would_mislead_stop(shapes, names, cause, map_file, tmp_path):
    with pytest.raises(InputError, match=cause):
        evaluate(polygons(tmp_path / "v.gpkg", shapes, names), map_file)


@pytest.mark.parametrize("nodata", [None, 0])
@pytest.mark.parametrize("names", [("1", "2", "3"), ("10", "2", "other")])
def test_a_class_that_is_called_by_a_number_has_that_value(names, nodata, tmp_path):
    source = write_map(tmp_path / "map.tif", LABELS, names=names, **PLACE)
    values = np.array([*map(int, names[:2]), 0], "uint8")[LABELS]
    scores = evaluate(write(tmp_path / "r.tif", values, nodata=nodata), source)["full"]
    assert (scores["overall_accuracy"], scores["pixels"]) == (1, (LABELS < 2).sum())


@pytest.mark.parametrize(
    ("values", "listed"),
    [([1, 2, 255], "1=grass,2=roof,255=water"), ([2, 0, 1], "2=grass,0=roof,1=water")],
)
def test_a_reference_in_another_numbering_stops(values, listed, map_file, tmp_path):
    reference = write(tmp_path / "r.tif", np.array(values, "uint8")[LABELS])
    with pytest.raises(InputError, match=r"0% right, but 100% with .*=grass.*class-values"):
        evaluate(reference, map_file)
    assert accuracy(reference, map_file, classes=listed) == 1


def test_a_mask_of_0_and_255_is_not_taken_for_one_class_and_nodata(tmp_path):
    roofs = (LABELS == 1).astype("uint8")
    ours = write_map(tmp_path / "map.tif", roofs, names=("other", "roof"), **PLACE)
    mask, indices = write(tmp_path / "mask.tif", roofs * 255), write(tmp_path / "i.tif", roofs)
    for truth, mapped in ((mask, ours), (indices, mask)):
        with pytest.raises(InputError, match=r"mask\.tif: .*--classes 0=other,255=roof"):
            evaluate(truth, mapped, classes=ours)
    scores = evaluate(mask, ours, classes="0=other,255=roof")["full"]
    assert (scores["overall_accuracy"], scores["pixels"]) == (1, roofs.size)


def test_among_numbers_a_rating_is_not_taken_for_the_truth(tmp_path):
    source = write_map(tmp_path / "map.tif", LABELS, names=("1", "2", "3"), **PLACE)
    rating = np.arange(60) % 3 + 1
    assert accuracy(points(tmp_path, {"sure": rating, "class": TRUE + 1}), source) == 0.8
    with pytest.raises(InputError, match=r"'sure' .* 'lc' .*doubtful-field"):
        evaluate(points(tmp_path, {"sure": rating, "lc": TRUE + 1}), source)


def test_a_poor_map_is_not_taken_for_another_numbering(tmp_path):
    poor = write_map(tmp_path / "m.tif", np.ones_like(LABELS), names=NAMES.tolist(), **PLACE)
    assert accuracy(write(tmp_path / "r.tif", LABELS), poor) == pytest.approx(1 / 6)


def test_classes_come_from_a_map_or_a_list(map_file, tmp_path):
    foreign, truth = write(tmp_path / "m.tif", LABELS), points(tmp_path, {"class": NAMES[TRUE]})
    (listed := tmp_path / "classes.txt").write_text("grass\nroof\nwater\n")
    for classes in (map_file, listed, "grass, roof, water", ["grass", "roof", "water"]):
        assert accuracy(truth, foreign, classes=classes) == 0.8
    assert len(load_classes(",".join(f"class {n}" for n in range(200)))) == 200
    for wrong in ("grass", "a,a", "1=a,b", foreign):
        with pytest.raises(InputError, match="--classes"):
            load_classes(wrong)


def test_classes_come_from_a_run(run, town):
    assert load_classes(run).names == load_dataset(town).table.names
