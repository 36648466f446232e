"""Objects from a few outlines, with the real SAM on a synthetic village."""

import json
import shutil
from contextlib import ExitStack

import numpy as np
import pyogrio
import pytest
import rasterio
import shapely
from affine import Affine
from rasterio.features import rasterize

import rsseg_tf
from rsseg_tf import InputError
from rsseg_tf.evaluation.object_matches import outcomes
from rsseg_tf.outlining.network import Sam
from rsseg_tf.outlining.overlaps import overlaps
from rsseg_tf.published.hub import Unavailable
from rsseg_tf.saved.files import read_metadata
from rsseg_tf.saved.metadata import parse_metadata
from rsseg_tf.teaching.learning.samples import samples_of
from rsseg_tf.teaching.objects.session import ObjectSession
from rsseg_tf.teaching.session import FewShotSession
from rsseg_tf.vector.shapes.annotations import read_annotations
from tests.labelling import GRID, polygons
from tests.support import PLACE, write

SHAPE = (260, 896)  # two of SAM's windows, whose cores meet at the column 448
ROOFS = np.array(
    [
        shapely.Polygon([(30.3, 30), (105, 36), (101, 90), (26, 84)]),
        shapely.box(150, 150, 222, 206),
        shapely.box(600, 30, 668, 88),
        shapely.box(200, 40, 270, 96),  # these two touch
        shapely.box(270, 34, 338, 92),
        shapely.box(412, 40, 484, 98),  # on the border of the cores
        shapely.box(360, 160, 535, 222),  # which neither window shows whole
        shapely.box(760, 150, 836, 204),
    ]
)
OTHER = shapely.points([(15, 130), (300, 230), (560, 120), (720, 60), (650, 220), (130, 110)])


def village():
    colours = np.array([(90, 140, 70), (200, 85, 60), (160, 65, 50)])
    kinds = rasterize([(roof, 1 + at % 2) for at, roof in enumerate(ROOFS)], SHAPE)
    pixels = colours[kinds] + np.random.default_rng(0).normal(0, 4, (*SHAPE, 3))
    return np.moveaxis(pixels, -1, 0).astype("uint8")


def mark(file, outlines=ROOFS[:3], **layers):
    file.unlink(missing_ok=True)
    names = ["roof"] * len(outlines) + ["other"] * len(OTHER)
    polygons(file, [*outlines, *OTHER], names, field="class", layer="samples")
    for layer, shapes in layers.items():
        polygons(file, shapes, ["roof"] * len(shapes), field="class", layer=layer)
    return file


def teach(image, samples, out, **options):
    return rsseg_tf.teach(image, samples, out, **{"pretrained": None, "objects": "roof"} | options)


def read(file):
    """Return the polygons in the village's pixels, and their fields."""
    about, _, shapes, columns = pyogrio.raw.read(file, layer=0)
    shapes = shapely.transform(shapely.from_wkb(shapes), GRID.to_pixels)
    return shapes, dict(zip(about["fields"], columns, strict=True))


def assert_are(shapes, roofs):
    assert len(shapes) == len(roofs)
    assert set(outcomes(roofs, shapes)[0]) == {"found"}
    assert np.sort(overlaps(shapes, roofs).iou)[-len(roofs)] > 0.8
    assert shapely.union_all(shapes).area == pytest.approx(shapely.area(shapes).sum())


@pytest.fixture(scope="module")
def taught(tmp_path_factory):
    folder = tmp_path_factory.mktemp("village")
    image = write(folder / "village.tif", village())
    return image, teach(image, mark(folder / "samples.gpkg"), folder / "run")


def test_three_outlines_give_each_roof_once_and_stay_as_they_were_drawn(taught):
    shapes, fields = read(taught[1] / "objects.gpkg")
    assert_are(shapes, ROOFS)
    assert shapely.equals_exact(
        shapely.normalize(shapes[:3]), shapely.normalize(ROOFS[:3]), 1e-6
    ).all()
    assert (fields["confidence"] == 1).tolist() == [True] * 3 + [False] * 5
    assert set(fields["class"]) == {"roof"}
    assert fields["area"] == pytest.approx(shapely.area(shapes) / 4, rel=0.01)
    assert json.loads((taught[1] / "run.json").read_text())["taught"]["objects"] == {"roof": 8}
    asked, about = read(taught[1] / "proposals.gpkg")
    assert about["rank"].tolist() == list(range(1, len(asked) + 1))
    assert len(asked) >= 5
    assert not overlaps(asked, ROOFS[:3]).clashing(len(asked)).any()


def test_an_answer_teaches_with_no_run_of_the_encoder(taught, tmp_path, monkeypatch):
    with ExitStack() as stack:
        few_shot = FewShotSession(stack, taught[0], {"pretrained": None})
        session, file = ObjectSession(few_shot), tmp_path / "samples.gpkg"

        def learn(**layers):
            marks = read_annotations(
                mark(file, **layers), few_shot.reader.native, file, with_review=True
            )
            last = few_shot.learn(samples_of(marks, None, objects=["roof"]), file)
            fit = session.learn(last, ["roof"])
            for cell in fit.known or fit.missing():
                fit.search(cell)
            return fit

        before = learn().questions(20)
        monkeypatch.setattr(Sam, "embed", None)
        nearest = [shapely.hausdorff_distance(before.shapes, roof).argmin() for roof in ROOFS]
        kept, refused, alike = (before.only([nearest[at]]) for at in (6, 7, 5))
        accepted = learn(accepted_objects=kept.shapes).found()
        assert accepted.given.sum() == 4
        assert np.count_nonzero(shapely.contains(accepted.shapes, ROOFS[6].centroid)) == 1
        assert accepted.shapes[accepted.given][3].symmetric_difference(kept.shapes[0]).area < 1e-3
        after = learn(rejected_objects=refused.shapes)
        assert_are(after.found().shapes, ROOFS[:7])
        asked = after.questions(20)
        assert refused.ids[0] not in asked.ids
        assert asked.confidence[asked.ids == alike.ids[0]].item() < alike.confidence.item()
        assert learn().questions(20).ids.tolist() == before.ids.tolist()


def test_the_model_finds_the_roofs_on_tiles_with_other_pixel_sizes(taught, tmp_path, capsys):
    pixels, place = village(), PLACE["transform"]
    finer = pixels[..., :235].repeat(2, 1).repeat(2, 2)  # its edge cuts through a roof
    write(tmp_path / "tiles/a.tif", finer, transform=place * Affine.scale(0.5))
    write(tmp_path / "tiles/b.tif", pixels[..., 235:], transform=place * Affine.translation(235, 0))
    file = tmp_path / "roofs.gpkg"
    rsseg_tf.predict(
        taught[1], tmp_path / "tiles", tmp_path / "maps", objects=file, regularize=True
    )
    shapes, fields = read(file)
    assert_are(shapes, ROOFS)
    assert np.median(shapely.get_num_coordinates(shapes)) == 5
    assert fields["scene"].tolist().count("a + b") == 1
    assert "instance boundaries" not in capsys.readouterr().err


def test_min_confidence_and_the_area_limit_what_is_written(taught, tmp_path):
    image, run = taught

    def found(**options):
        file = tmp_path / "roofs.geojson"
        rsseg_tf.predict(
            run, image, tmp_path / "m.tif", objects=file, crs="native", overwrite=True, **options
        )
        return read(file)

    with rasterio.open(image) as raster:
        west, south, _, north = raster.bounds
    shapes, fields = found(area=(area := (west, south, west + 175, north)))
    assert_are(shapes, ROOFS[[0, 1, 3, 4]])
    least = fields["confidence"].max()
    assert (
        len(found(area=area, min_confidence=least)[0]) == np.sum(fields["confidence"] == least) < 4
    )


def test_a_later_round_obeys_finished_areas_and_leaves_no_stale_objects(taught, tmp_path, cli):
    image, run = taught[0], shutil.copytree(taught[1], tmp_path / "run")
    dab = shapely.Point(800, 180).buffer(6)
    samples = mark(
        tmp_path / "s.gpkg", [*ROOFS[:3], dab], finished_areas=[shapely.box(0, 0, 350, 260)]
    )
    command = ("teach", image, samples, "--out", run, "--pretrained", "none")
    status, _, errors = cli(*command, "--objects", "Roof")
    assert status == 0
    assert "2 found in finished areas are not accepted" in errors
    assert "is a small disc or stamp" in errors
    assert_are(read(run / "objects.gpkg")[0], np.delete(ROOFS, [3, 4]))
    assert rsseg_tf.load_dataset(run / "dataset.yaml").table.names == ["background", "roof"]
    assert "objects.gpkg: is removed" in cli(*command)[2]
    assert not {"objects.gpkg", "proposals.gpkg"} & {file.name for file in run.iterdir()}
    assert read_metadata(run / "model.keras").rankers == {}


def test_objects_that_the_user_has_edited_are_not_replaced(taught, tmp_path):
    run = shutil.copytree(taught[1], tmp_path / "run")
    (edited := run / "objects.gpkg").unlink()
    polygons(edited, ROOFS[:1], ["roof"], field="class")
    with pytest.raises(InputError, match=r"objects\.gpkg: was changed"):
        teach(taught[0], mark(tmp_path / "s.gpkg"), run)
    teach(taught[0], tmp_path / "s.gpkg", run, objects=())
    assert len(read(edited)[0]) == 1


def test_a_large_image_is_searched_only_where_it_is_mapped(tmp_path, monkeypatch, capsys):
    for name, value in {"ALL_OF": 1, "SURVEYED": 1}.items():
        monkeypatch.setattr(f"rsseg_tf.teaching.features.windows.{name}", value)
    image = write(tmp_path / "long.tif", np.tile(village(), 6))
    run = teach(image, mark(tmp_path / "s.gpkg"), tmp_path / "run", whole=False)
    shapes = read(run / "objects.gpkg")[0]
    assert set(outcomes(ROOFS[:6], shapes)[0]) == {"found"}
    assert len(shapes) < 3 * len(ROOFS)
    assert "only from around your samples" in capsys.readouterr().err


def test_what_objects_need_is_asked_for_before_anything_is_written(taught, tmp_path, monkeypatch):
    image, run, file = taught[0], tmp_path / "run", tmp_path / "s.gpkg"
    with pytest.raises(InputError, match="no roof is outlined yet"):
        teach(image, mark(file, shapely.centroid(ROOFS[:3])), run)
    with pytest.raises(InputError, match=r"--objects: .*'roof'"):
        teach(image, mark(file), run, objects=["rooof"])

    def offline(*_, **__):
        raise Unavailable("no network")

    monkeypatch.setenv("RSSEG_TF_CACHE", str(tmp_path / "cache"))
    monkeypatch.setattr("rsseg_tf.outlining.network.weights_file", offline)
    with pytest.raises(InputError, match="rsseg-tf weights"):
        teach(image, file, run)
    with pytest.raises(InputError, match="rsseg-tf weights"):
        rsseg_tf.predict(taught[1], image, tmp_path / "m.tif", objects=tmp_path / "o.gpkg")
    assert {own.name for own in tmp_path.iterdir()} <= {"cache", "s.gpkg"}


def test_a_damaged_ranker_is_refused(taught):
    data = json.loads(read_metadata(file := taught[1] / "model.keras").model_dump_json())
    data["rankers"]["roof"]["coefficients"].append(1.0)
    with pytest.raises(InputError, match="examples are damaged"):
        parse_metadata(json.dumps(data), file)
