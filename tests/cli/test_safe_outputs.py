"""We replace only what we wrote, under any name that the file system allows."""

import json
import os
import shutil
import signal
import sqlite3
import sys
from contextlib import closing

import numpy as np
import pyogrio
import pytest
import rasterio.shutil
import shapely

import rsseg_tf
from rsseg_tf import InputError
from rsseg_tf.datasets.patterns import as_id
from rsseg_tf.datasets.slicing import slice_tiles
from rsseg_tf.datasets.synthetic import write_town
from rsseg_tf.raster.classes import ClassTable
from rsseg_tf.support.outputs import sweep
from tests.support import (
    PLACE,
    TINY,
    finish,
    limited,
    noise,
    read,
    start,
    visible,
    write,
    write_in_town,
)

TABLE = ClassTable.from_names(["ground", "roof", "pond"])
ROOF = shapely.box(500_004, 5_799_988, 500_012, 5_799_996)


def labels(ponds=1):
    values = np.zeros((48, 64), "uint8")
    values[8:24, 8:24] = 1
    values[40, : 2 * ponds : 2] = 2
    return values


def add_layer(file, name, crs=PLACE["crs"], **fields):
    columns = [np.array([value], object) for value in fields.values()]
    pyogrio.raw.write(
        file, shapely.to_wkb([ROOF]), columns, list(fields), layer=name, geometry_type="Polygon",
        crs=crs,
    )  # fmt: skip


def query(file, statement, *values):
    with closing(sqlite3.connect(file)) as database, database:
        return database.execute(statement, values).fetchall()


def counts(file):
    return {n: len(pyogrio.raw.read(file, n)[2]) for n, shape in pyogrio.list_layers(file) if shape}


def vectorize(folder, out, ponds=1, **place):
    source = write(folder / "map.tif", labels(ponds), place=PLACE | place)
    return rsseg_tf.vectorize(source, out, classes=TABLE, overwrite=True)


@pytest.fixture
def project(tmp_path):
    file = tmp_path / "project.gpkg"
    add_layer(file, "my_survey", note="mine")
    add_layer(file, "parcels", "+proj=laea +lat_0=10 +lon_0=10", owner="me")
    return file


def test_the_other_layers_and_styles_of_a_geopackage_stay(project, tmp_path):
    before = [query(project, f"SELECT * FROM {name}") for name in ("my_survey", "parcels")]
    vectorize(tmp_path, project)
    assert counts(project) == {"my_survey": 1, "parcels": 1, "project": 3}
    insert = "INSERT INTO layer_styles (f_table_name, styleName, styleQML, useAsDefault) VALUES "
    query(project, insert + "('parcels', 'classes', '<qgis/>', 1), ('project', 'mine', '', 1)")
    vectorize(tmp_path, project, ponds=5)
    assert counts(project) == {"my_survey": 1, "parcels": 1, "project": 7}
    assert before == [query(project, f"SELECT * FROM {name}") for name in ("my_survey", "parcels")]
    assert query(project, "SELECT f_table_name, styleName, useAsDefault FROM layer_styles") == [
        ("parcels", "classes", 1), ("project", "mine", 1), ("project", "classes", 0),
    ]  # fmt: skip
    assert pyogrio.read_info(project, "project")["features"] == 7
    near = pyogrio.raw.read(project, "project", bbox=ROOF.buffer(-1).bounds)
    assert near[3][0].tolist() == ["roof"] and shapely.from_wkb(near[2][0]).equals(ROOF)
    assert query(project, "PRAGMA integrity_check") == [("ok",)]
    assert not query(project, "PRAGMA foreign_key_check")
    assert query(project, "PRAGMA journal_mode") == [("delete",)]


def test_a_crs_without_a_code_does_not_take_that_of_another_layer(project, tmp_path):
    vectorize(tmp_path, project, crs="+proj=laea +lat_0=50 +lon_0=10")
    for name, latitude in (("parcels", 10), ("project", 50)):
        crs = rasterio.CRS.from_user_input(pyogrio.read_info(project, name)["crs"])
        assert crs.to_dict()["lat_0"] == latitude
    ((number,),) = query(project, "SELECT srs_id FROM gpkg_contents WHERE table_name = 'project'")
    headers = {shape[4:8] for (shape,) in query(project, "SELECT geom FROM project")}
    assert headers == {number.to_bytes(4, sys.byteorder)}


@pytest.mark.parametrize("mine", ["of that name", "ours, with a field added"])
def test_a_layer_of_the_user_s_under_our_name_stays(mine, project, tmp_path, capsys):
    if mine == "of that name":
        add_layer(project, "Project", note="mine")
    else:
        query(vectorize(tmp_path, project), "ALTER TABLE project ADD COLUMN checked TEXT")
    before = counts(project)
    for ponds in (2, 4):
        assert counts(vectorize(tmp_path, project, ponds)) == before | {"project_2": 2 + ponds}
    assert "ours is 'project_2'" in capsys.readouterr().err


def test_a_program_that_has_the_file_open_keeps_its_edits(project, tmp_path, monkeypatch):
    monkeypatch.setattr("rsseg_tf.vector.shapes.database.WAIT_SECONDS", 0.05)
    with closing(sqlite3.connect(project, isolation_level=None)) as qgis:
        qgis.executescript("PRAGMA journal_mode = WAL; CREATE TABLE notes (text); BEGIN IMMEDIATE")
        with pytest.raises(InputError, match="another program is writing"):
            vectorize(tmp_path, project)
        qgis.executescript("INSERT INTO notes VALUES ('before')")
        vectorize(tmp_path, project)
        qgis.execute("INSERT INTO notes VALUES ('after')")
    assert query(project, "SELECT * FROM notes") == [("before",), ("after",)]
    assert counts(project)["project"] == 3


KILLED_HALFWAY = """
import os, sys
from rsseg_tf.cli import main
from rsseg_tf.vector.writing import geopackage
def kill(database, layer):
    database.execute("PRAGMA cache_size = 1")  # so that the changes are on the disk
    database.execute("CREATE TABLE filler AS SELECT zeroblob(500000)")
    os.kill(os.getpid(), 9)
geopackage._copy_style = kill
main()
"""


@pytest.mark.parametrize("cause", ["kill", "full disk"])
def test_a_failure_halfway_leaves_the_geopackage_as_it_was(cause, project, tmp_path):
    query(project, "CREATE TABLE photos AS SELECT zeroblob(1000000)")
    before = counts(vectorize(tmp_path, project))
    source = write(tmp_path / "map.tif", noise(1, (40, 40))[0] % 3)
    (tmp_path / "c.yaml").write_text("bands: a\nclasses: [a, b, c]\nscenes: [{image: map.tif}]")
    program = [sys.executable, "-c", KILLED_HALFWAY]
    program = program if cause == "kill" else limited("RLIMIT_FSIZE", 20_000)
    flags = ["--classes", tmp_path / "c.yaml", "--out", project, "--overwrite"]
    status, errors = finish(start("vectorize", source, *flags, program=program))
    assert status == (-signal.SIGKILL if cause == "kill" else 1) and "Traceback" not in errors
    assert counts(project) == before and query(project, "PRAGMA integrity_check") == [("ok",)]


def test_a_database_that_is_no_geopackage_is_left_alone(tmp_path):
    query(tmp_path / "notes.gpkg", "CREATE TABLE notes AS SELECT 1")
    with pytest.raises(InputError, match="no GeoPackage"):
        vectorize(tmp_path, tmp_path / "notes.gpkg")
    assert query(tmp_path / "notes.gpkg", "SELECT * FROM notes") == [(1,)]


NAMES = [
    "gpkg_roofs", "(old) roofs", "roofs!", "a#b?c;d", "100%25", "{id} [1]*", "back\\slash",
    "it's \"so\"", "-x", "~x", ".x", "a.zip", "http:", "new\nline", "layer_styles", "sqlite_x",
    os.fsdecode(b"caf\xe9"), "林" * 80,
]  # fmt: skip


@pytest.mark.parametrize("name", NAMES, ids=lambda name: ascii(name)[:16])
def test_any_name_works_in_and_out(name, run, tmp_path, cli, monkeypatch):
    (folder := tmp_path / name[:20]).mkdir()
    monkeypatch.chdir(folder)
    image, truth, draft = (folder / f"{name}.{end}" for end in ("tif", "shp", "yaml"))
    write(tmp_path / "i.tif", noise(3)).rename(image)
    add_layer(tmp_path / "l.shp", "l", kind="roof")
    for part in list(tmp_path.glob("l.*")):
        part.rename(truth.with_suffix(part.suffix))
    shutil.copy(run / "model.keras", folder / f"{name}.keras")
    write(tmp_path / "m.tif", labels()).rename(folder / f"{name}_m.tif")

    assert cli("init", image, truth, "--out", draft)[0] == 0
    found = rsseg_tf.inspect(draft, sheet=folder / f"{name}.png")
    assert not found.problems and sum(found.class_counts.values())[1] == 256
    assert rsseg_tf.load_dataset(slice_tiles(draft, folder / "tiles", tile=64)).scenes
    (made,) = rsseg_tf.predict(f"{name}.keras", f"./{name}.tif", folder / name)
    assert made.name == (image.name if name.isprintable() else as_id(image.name))
    assert rsseg_tf.vectorize(made, folder / "made.geojson").stat().st_size > 500
    for ending in ("gpkg", "gpkg", "geojson"):
        out = folder / f"{name}.{ending}"
        rsseg_tf.vectorize(f"{name}_m.tif", out.name, classes=TABLE, overwrite=True)
        assert list(counts(shutil.copy(out, tmp_path / f"plain.{ending}")).values()) == [3]
    assert not list(folder.rglob("*.partial"))


@pytest.mark.slow
def test_a_run_under_an_odd_name(town, tmp_path):
    folder = shutil.copytree(town.parent, tmp_path / os.fsdecode(b"a!b#{c}[d]\xe9"))
    run = rsseg_tf.train(folder / "dataset.yaml", "scratch", folder / "run?", overrides=TINY)
    exported = rsseg_tf.export(run, folder / "m!.onnx")
    rsseg_tf.predict(exported, folder / "dataset.yaml", folder / "maps")
    scores = rsseg_tf.evaluate(folder / "dataset.yaml", folder / "maps", report=folder / "r.html")
    assert scores["full"]["pixels"] == 2 * 160**2 and list((run / "logs").iterdir())


def test_no_output_replaces_what_an_input_reads(run, town, tmp_path):
    tile = write_in_town(tmp_path / "tile.tif", noise(3))
    rasterio.shutil.copy(tile, tmp_path / "inner.vrt", "VRT")
    text = (tmp_path / "inner.vrt").read_text()
    (tmp_path / "outer.vrt").write_text(text.replace("tile.tif", "inner.vrt"))
    (tmp_path / "link.tif").hardlink_to(tile)
    data = shutil.copytree(town.parent, tmp_path / "town") / "dataset.yaml"
    maps = rsseg_tf.predict(run, data, tmp_path / "maps")[0].parent
    before = {path: path.read_bytes() for path in tmp_path.rglob("*.*")}
    trained = data.parent / "label/train_1.tif"
    for call in (
        lambda: rsseg_tf.predict(run, tmp_path / "outer.vrt", tile, overwrite=True),
        lambda: rsseg_tf.predict(run, tile, tmp_path / "link.tif", overwrite=True),
        lambda: rsseg_tf.predict(run, data, trained, split="val", overwrite=True),
        lambda: rsseg_tf.evaluate(data, maps, report=data, overwrite=True),
        lambda: rsseg_tf.evaluate(data, maps, report=trained, overwrite=True),
    ):
        with pytest.raises(InputError, match="is an input"):
            call()
    assert {path: path.read_bytes() for path in tmp_path.rglob("*.*")} == before


def test_a_folder_of_maps_keeps_the_rasters_of_others(run, tmp_path):
    image = write_in_town(tmp_path / "images/a.tif", noise(3))
    drawn = write_in_town(tmp_path / "masks/a.tif", labels())
    with pytest.raises(InputError, match="not from this program"):
        rsseg_tf.predict(run, image, drawn.parent, overwrite=True)
    np.testing.assert_array_equal(read(drawn), labels())


def test_slicing_again_removes_its_own_tiles_only(town, tmp_path):
    slice_tiles(town, tmp_path, tile=80)
    mine = [write(tmp_path / name, noise(1)) for name in ("image/mine.tif", "label/mine_0_0.tif")]
    (tmp_path / "image/notes.txt").write_text("mine")
    assert len(rsseg_tf.load_dataset(slice_tiles(town, tmp_path, overwrite=True)).scenes) == 6
    assert all(path.exists() for path in mine) and len(visible(tmp_path / "image")) == 6 + 2
    write(tmp_path / "image/test_1_0_0.tif", noise(1))
    with pytest.raises(InputError, match="not from this command"):
        slice_tiles(town, tmp_path, overwrite=True)
    with pytest.raises(InputError, match="holds another dataset"):
        write_town(tmp_path)


def test_training_keeps_the_files_of_others(town, run, tmp_path):
    out = shutil.copytree(run, tmp_path / "run")
    mine = [out / name for name in ("logs/notes.txt", "checkpoints/mine.keras", "replaced/a.txt")]
    for path in mine:
        path.parent.mkdir(exist_ok=True)
        path.write_text("mine")
    rsseg_tf.train(town, "scratch", out, overrides=TINY, overwrite=True)
    assert all(path.exists() for path in mine) and visible(out / "replaced") == ["a.txt"]
    assert len(list(out.glob("logs/events*"))) == len(list(out.glob("checkpoints/*.npz"))) == 1
    (out / "run.json").write_text(json.dumps({"status": "COMPLETED"}))  # as other trainers write
    with pytest.raises(InputError, match="is not a run"):
        rsseg_tf.train(town, "scratch", out, overrides=TINY, overwrite=True)


def test_a_draft_that_was_never_locked_goes_once_it_is_no_longer_new(tmp_path):
    for name in ("old", "new", "foreign"):
        (tmp_path / f".a.{name}.partial").mkdir()
    (tmp_path / ".a.foreign.partial/notes").touch()
    for name in ("old", "foreign"):
        os.utime(tmp_path / f".a.{name}.partial", (0, 0))
    sweep(tmp_path)
    assert sorted(path.name for path in tmp_path.iterdir()) == [
        ".a.foreign.partial",
        ".a.new.partial",
    ]
