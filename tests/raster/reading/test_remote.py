"""GeoTIFFs, as GDAL writes them, on a loopback server that drops and delays requests."""

import logging
import pickle
import shutil

import numpy as np
import pytest
import rasterio

import rsseg_tf
from rsseg_tf.support.remote.remote_file import as_source
from tests.support import (
    TOWN_PLACE,
    finish,
    limited,
    noise,
    read,
    start,
    visible,
    with_legends,
    write,
    write_in_town,
)

TOKEN = "s3cr3t-t0ken"
AREA = "500100,5799880,500120,5799900"


@pytest.fixture(scope="module")
def cog(tmp_path_factory):
    mask = np.broadcast_to(np.arange(1024) != 450, (1024, 1024))
    path = tmp_path_factory.mktemp("cog") / "ortho.tif"
    return write_in_town(path, noise(3, (1024, 1024)), mask=mask, driver="COG", blocksize=128)


@pytest.fixture
def url(server, cog):
    (server.folder / "data").mkdir()
    shutil.copy(cog, server.folder / "data")
    return f"http://me:{TOKEN}@{server.host}/data/ortho.tif?signature={TOKEN}"


@pytest.fixture(scope="module")
def expected(run, cog):
    return read(rsseg_tf.predict(run, cog, cog.with_name("map.tif"), area=AREA))


def test_an_area_fetches_little_and_the_token_stays_secret(
    run, server, url, cog, expected, tmp_path, cli, caplog
):
    caplog.set_level(logging.DEBUG, "urllib3")
    out = tmp_path / "maps"
    status, *texts = cli("predict", run, url, "--area", AREA, "--out", out)
    assert status == 0 and server.sent < cog.stat().st_size / 4
    np.testing.assert_array_equal(read(out / "ortho.tif"), expected)
    assert (expected[:, 450] == 255).all() and (expected != 255).sum() == 80 * 79
    assert all(path.endswith(TOKEN) and user for path, user in server.requests)
    assert TOKEN not in str([texts, caplog.text, *(path.read_bytes() for path in out.iterdir())])
    assert "GET /data/ortho.tif" in caplog.text
    renewed = url.replace(f"signature={TOKEN}", "signature=another")
    assert "skipping 1" in cli("predict", run, renewed, "--area", AREA, "--out", out)[2]
    assert pickle.loads(pickle.dumps(as_source(url))).url.full == url


@pytest.mark.parametrize("scheme", ["http", "s3"])
def test_passing_faults_change_nothing(scheme, run, server, url, expected, tmp_path, monkeypatch):
    """The server also sends the checksum of the whole object with each range."""
    monkeypatch.setenv("RSSEG_TF_HTTP_TIMEOUT", "0.3")
    server.fault = lambda n, _: {1: "drop", 2: 503, 4: "cut", 5: "delay", 6: 429}.get(n)
    url = url if scheme == "http" else "s3://data/ortho.tif"
    found = read(rsseg_tf.predict(run, url, tmp_path / "map.tif", area=AREA))
    np.testing.assert_array_equal(found, expected)
    assert len(server.requests) >= 7
    assert all(path.startswith("/data/ortho.tif") and user for path, user in server.requests)


@pytest.mark.parametrize("habit", [{"ranges": False}, {"most": 5000}, {"version": []}], ids=str)
def test_servers_that_send_all_or_less_or_no_version(habit, run, server, url, expected, tmp_path):
    vars(server).update(habit)
    found = read(rsseg_tf.predict(run, url, tmp_path / "map.tif", area=AREA))
    np.testing.assert_array_equal(found, expected)


@pytest.mark.parametrize(
    ("fault", "beyond", "cause"),
    [
        (403, -1, "status 403"),
        (200, -1, "does not serve parts"),
        ("drop", 0, "in 6 tries"),
        ("cut", 0.5, "in 6 tries"),
        (404, 0.9, "status 404"),
        ("change", 0.5, "changed on the server"),
        ("change without an ETag", 0.5, "changed on the server"),
    ],
)
def test_a_failed_read_is_an_error(fault, beyond, cause, run, server, url, cog, tmp_path, cli):
    if fault == "change without an ETag":
        fault, server.version = "change", ["Last-Modified"]
    server.fault = lambda _, start: fault if start > beyond * cog.stat().st_size else None
    status, _, errors = cli("predict", run, url, "--out", tmp_path / "out/map.tif")
    assert status == 2 and f"http://{server.host}/data/ortho.tif: " in errors and cause in errors
    assert TOKEN not in errors and not (tmp_path / "out").exists()


@pytest.mark.parametrize("masked", [False, True])
@pytest.mark.parametrize(
    "options",
    [{"compress": "jpeg"}, {"compress": "zstd"}, {"bigtiff": "yes"}, {"driver": "GTiff"}],
    ids=str,
)
def test_geotiffs_as_gdal_writes_them(options, masked, run, server, tmp_path):
    """At half the model's pixel size, so that the overviews are read."""
    mask = np.broadcast_to(np.arange(288) < 200, (288, 288)) if masked else None
    place = TOWN_PLACE | {"transform": TOWN_PLACE["transform"] @ rasterio.Affine.scale(0.5)}
    options = {"driver": "COG", "blocksize": 128} | options
    with rasterio.Env(GDAL_TIFF_INTERNAL_MASK=options["driver"] == "COG"):
        file = write(server.folder / "x.tif", noise(3, (288, 288)), None, mask, place, **options)
    assert (server.folder / "x.tif.msk").exists() == (masked and options["driver"] == "GTiff")
    local, remote = (
        read(rsseg_tf.predict(run, source, tmp_path / f"{n}.tif"))
        for n, source in enumerate((file, f"{server.root}/x.tif"))
    )
    np.testing.assert_array_equal(remote, local)
    assert (remote == 255).sum() == 88 * 288 * masked


@pytest.mark.parametrize("key", ["id", "token"])
def test_urls_that_differ_by_their_query_get_a_map_each(key, run, server, tmp_path):
    files = [
        write_in_town(server.folder / f"{n}.tif", noise(3, seed=n), driver="COG") for n in (0, 1)
    ]
    server.key = key
    urls = [f"{server.root}/get.tif?{key}={file.name}&sig={TOKEN}" for file in files]
    maps = rsseg_tf.predict(run, urls, tmp_path / "maps")
    assert len(set(maps)) == 2 and all(path.name.startswith("get_") for path in maps)
    for file, found in zip(files, maps, strict=True):
        local = rsseg_tf.predict(run, file, tmp_path / file.name)
        np.testing.assert_array_equal(read(found), read(local))
    assert rsseg_tf.predict(run, urls[::-1], tmp_path / "maps") == maps[::-1]
    rsseg_tf.predict(run, urls[0], tmp_path / "one")
    with pytest.raises(rsseg_tf.InputError, match="already exists"):
        rsseg_tf.predict(run, urls[1], tmp_path / "one")


@pytest.mark.parametrize("version", [[], ["Last-Modified"]], ids=str)
def test_without_an_etag_no_old_map_stands_for_a_changed_file(version, run, server, tmp_path, cli):
    """The change is in the last rows, and leaves the size and the header as they were."""
    server.version, image = version, noise(3, (128, 128))
    command = ["predict", run, f"{server.root}/x.tif", "--out", tmp_path / "maps"]
    write_in_town(server.folder / "x.tif", image)
    assert cli(*command)[0] == 0 and ("skipping 1" in cli(*command)[2]) == bool(version)
    image[:, 100:] = 7
    changed = write_in_town(server.folder / "x.tif", image)
    status, _, errors = cli(*command)
    assert status == 2 and "--overwrite" in errors
    assert cli(*command, "--overwrite")[0] == 0
    local = rsseg_tf.predict(run, changed, tmp_path / "local.tif")
    np.testing.assert_array_equal(read(tmp_path / "maps/x.tif"), read(local))


def test_a_bucket_whose_requester_pays(run, server, url, expected, tmp_path, cli, monkeypatch):
    server.gate = lambda headers, _: headers["x-amz-request-payer"] != "requester" and 403
    command = ["predict", run, "s3://data/ortho.tif", "--area", AREA, "--out", tmp_path / "m.tif"]
    status, _, errors = cli(*command)
    assert status == 2 and "AWS_REQUEST_PAYER=requester" in errors
    monkeypatch.setenv("AWS_REQUEST_PAYER", "requester")
    assert cli(*command)[0] == 0
    np.testing.assert_array_equal(read(tmp_path / "m.tif"), expected)


@pytest.mark.slow
def test_a_mosaic_of_300_tiles_under_a_limit_of_256_open_files(run, server, tmp_path):
    image = noise(3, (15 * 8, 20 * 8))
    for row, column in np.ndindex(15, 20):
        corner = TOWN_PLACE["transform"] @ rasterio.Affine.translation(8 * column, 8 * row)
        tile = image[:, 8 * row :, 8 * column :][:, :8, :8]
        file = server.folder / f"{row}_{column}.tif"
        write(file, tile, place=TOWN_PLACE | {"transform": corner}, driver="COG", blocksize=128)
    local = rsseg_tf.predict(run, server.folder, tmp_path / "local.tif", mosaic=True)
    urls = [f"{server.root}/{name}" for name in visible(server.folder)]
    arguments = ["predict", run, *urls, "--mosaic", "--out", tmp_path / "out/map.tif"]
    status, errors = finish(start(*arguments, program=limited("RLIMIT_NOFILE", 256)))
    assert status == 0, errors
    np.testing.assert_array_equal(read(tmp_path / "out/map.tif"), read(local))
    assert visible(tmp_path / "out") == with_legends("map.tif")
    assert len(server.requests) == 300 and len(server.clients) < 5
