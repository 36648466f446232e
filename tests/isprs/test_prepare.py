import numpy as np
import pytest
import rasterio

from rsseg_tf import InputError, inspect, load_dataset, prepare
from rsseg_tf.datasets.ndsm import derive_ndsm
from rsseg_tf.datasets.slicing import slice_tiles
from rsseg_tf.datasets.synthetic import generate_town
from rsseg_tf.support import limits
from tests import isprs_archives as fake
from tests.support import read, visible, write


@pytest.fixture(scope="module")
def potsdam():
    return fake.potsdam_archives()


def unpack(archives, folder, flat=False):
    for archive, members in archives.items():
        for name, content in members.items():
            path = folder / (name.split("/")[-1] if flat else f"{archive[:-4]}/{name}")
            path.parent.mkdir(parents=True, exist_ok=True)
            path.write_bytes(content)
    return folder


def test_potsdam_as_it_comes(potsdam, tmp_path):
    download = fake.write_download(tmp_path / "Potsdam.zip", potsdam)
    dataset = load_dataset(prepare("potsdam", download, tmp_path / "out"))
    assert dataset.bands == ("red", "green", "blue", "nir")
    assert [" ".join(dataset.splits[name]) for name in ("train", "test")] == [
        fake.POTSDAM_TRAIN,
        fake.POTSDAM_TEST,
    ]
    fsn = dataset.with_splits("fsn").splits
    assert (len(fsn["train"]), fsn["val"], fsn["test"]) == (
        16,
        ("5_10", "6_7", "6_12", "7_10"),
        ("2_12", "4_10", "5_11", "7_11"),
    )
    for tile, scene in dataset.scenes.items():
        town = fake.town_of(tile)
        np.testing.assert_array_equal(read(scene.label), town.labels)
        np.testing.assert_array_equal(read(scene.dsm)[:, :63], town.dsm[:, :63])
        np.testing.assert_allclose(read(scene.ndsm)[:, :63], town.ndsm[:, :63], atol=0.5)
        np.testing.assert_array_equal(read(scene.image[0])[:2], town.image[1:])
    short = read(dataset.scenes["3_13"].dsm)
    np.testing.assert_array_equal(short[:, 63], short[:, 62])
    with rasterio.open(dataset.scenes["2_10"].image[0]) as raster:
        assert raster.crs == "EPSG:32633" and raster.dataset_mask().all()
    assert len(dataset.notes) == 1 and "6_7" in dataset.notes[0]
    assert inspect(dataset).problems == []
    assert not list((tmp_path / "out").glob(".*"))


def test_potsdam_unpacked_without_rgbir_dsm_or_the_participants_labels(potsdam, tmp_path):
    kept = {
        name: members
        for name, members in potsdam.items()
        if not any(x in name for x in ("RGBIR", ".rar", "participants"))
    }
    dataset = load_dataset(
        prepare("potsdam", unpack(kept, tmp_path / "in", flat=True), tmp_path / "out")
    )
    town, scene = fake.town_of("4_12"), dataset.scenes["4_12"]
    np.testing.assert_array_equal(read(scene.image[0])[[3, 0, 1], 14:], town.image[:, 14:])
    np.testing.assert_array_equal(read(scene.label), town.labels)
    notes = "\n".join(dataset.notes)
    assert (
        "4_12_label.tif: 4,096 px" in notes
        and "missing: the dsm" in notes
        and "fsn recipe" in notes
    )


def test_world_files_inside_archives_place_the_image(potsdam, tmp_path):
    download = fake.write_download(
        tmp_path / "P.zip", {"2_Ortho_RGB.zip": potsdam["2_Ortho_RGB.zip"]}
    )
    dataset = load_dataset(prepare("potsdam", download, tmp_path / "out"))
    assert any("missing: the nir band" in line for line in dataset.notes)
    with rasterio.open(dataset.scenes["2_10"].image[0]) as raster:
        assert (raster.bounds.left, raster.bounds.top) == pytest.approx(
            (367_000, 5_808_000), abs=1e-3
        )


@pytest.mark.parametrize("packed", [True, False])
def test_vaihingen_images_and_labels_are_told_apart(packed, tmp_path):
    archives = fake.vaihingen_archives()
    if packed:
        download = fake.write_download(tmp_path / "Vaihingen.zip", archives)
    else:  # in folders whose names say nothing
        renamed = {
            f"{i}.zip": {
                k.replace("top/", "b/").replace("gts_for_participants/", "a/"): v
                for k, v in members.items()
            }
            for i, members in enumerate(archives.values())
        }
        download = unpack(renamed, tmp_path / "in")
    dataset = load_dataset(prepare("vaihingen", download, tmp_path / "out"))
    assert [" ".join(dataset.splits[name]) for name in ("train", "test")] == [
        fake.VAIHINGEN_TRAIN,
        fake.VAIHINGEN_TEST,
    ]
    for tile, scene in dataset.scenes.items():
        town = fake.town_of(tile, fake.vaihingen_shape(tile))
        np.testing.assert_array_equal(read(scene.image[0]), town.image)
        np.testing.assert_array_equal(read(scene.label), town.labels)
        assert read(scene.ndsm).max() < 15 and (read(scene.eroded_label) == 255).any()
    assert "9" not in dataset.scenes and "derived" in dataset.notes[0]
    with pytest.raises(InputError, match="--overwrite"):
        prepare("vaihingen", download, tmp_path / "out")


def test_members_stay_inside_the_target(tmp_path):
    image = fake.tiff(fake.town_of("1").image)
    members = {
        "../../../../top_mosaic_09cm_area1.tif": image,
        f"{tmp_path}/top_mosaic_09cm_area3.tif": image,
    }
    (tmp_path / "v.zip").write_bytes(fake.zipped(members))
    assert list(
        load_dataset(prepare("vaihingen", tmp_path / "v.zip", tmp_path / "a/b/c/out")).scenes
    ) == ["1", "3"]
    assert all(path.is_relative_to(tmp_path / "a/b/c/out") for path in tmp_path.rglob("*.tif"))


def test_bad_downloads_leave_nothing(tmp_path, monkeypatch):
    archive = fake.zipped({"readme.txt": bytes(5000)})
    nested = archive
    for _ in range(5):
        nested = fake.zipped({"inner.zip": nested})
    for content, message in (
        (archive[:60], "truncated or damaged"),
        (archive, "holds no Potsdam image"),
        (nested, "nested beyond"),
    ):
        (tmp_path / "p.zip").write_bytes(content)
        with pytest.raises(InputError, match=rf"p\.zip.*{message}"):
            prepare("potsdam", tmp_path / "p.zip", tmp_path / "out")
    monkeypatch.setattr(limits, "ARCHIVE_BYTES", 100)
    with pytest.raises(InputError, match="unpacks beyond the limit"):
        prepare("potsdam", tmp_path / "p.zip", tmp_path / "out")
    assert visible(tmp_path) == ["p.zip"]


def test_derived_ndsm_is_near_the_true_one_on_a_slope(tmp_path):
    town = generate_town(3, (400, 400))
    dsm = write(tmp_path / "dsm.tif", town.ndsm + 250 + np.arange(400, dtype="float32") * 0.02)
    error = np.abs(read(derive_ndsm(dsm, tmp_path / "ndsm.tif")) - town.ndsm)
    assert error.mean() < 0.15 and error.max() < 2


def test_sliced_tiles_lie_on_their_scene(town, tmp_path):
    scene = load_dataset(town).scenes["val_1"]
    tiles = load_dataset(slice_tiles(town, tmp_path / "tiles", tile=128, overlap=0.125))
    assert len(tiles.splits["train"]) == 12 and inspect(tiles).problems == []
    tile = tiles.scenes["val_1_32_0"]
    for part, whole in (
        (tile.image[0], scene.image[0]),
        (tile.label, scene.label),
        (tile.ndsm, scene.ndsm),
    ):
        with rasterio.open(part) as small, rasterio.open(whole) as large:
            np.testing.assert_array_equal(
                small.read(), large.read(window=large.window(*small.bounds))
            )
