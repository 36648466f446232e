"""Objects as stores really keep them, and what is said when a store refuses."""

import gzip
from pathlib import Path

import numpy as np
import pytest

import rsseg_tf
from rsseg_tf.errors import InputError
from rsseg_tf.raster.reading.files import open_raster
from rsseg_tf.support.outputs import as_path
from rsseg_tf.support.remote.remote_file import as_source
from tests.audit.plots import TRUTH, picture
from tests.support import noise, write, write_in_town


@pytest.fixture(params=["http", "s3"])
def bucket(request, server):
    """Return the folder on the disk, and its URL."""
    (folder := server.folder / "data").mkdir()
    return folder, f"{server.root}/data" if request.param == "http" else "s3://data"


@pytest.mark.parametrize("ranges", [True, False])
def test_objects_stored_with_gzip(ranges, server, bucket):
    (folder, url), image = bucket, noise(3, (200, 200))
    server.store, server.extra_headers = gzip.compress, {"Content-Encoding": "gzip"}
    server.ranges = ranges
    write_in_town(folder / "a.tif", image)
    (folder / "a.yaml").write_text("a: 1")
    assert as_source(f"{url}/a.yaml").read_bytes() == b"a: 1"
    with open_raster(as_source(f"{url}/a.tif")) as raster:
        np.testing.assert_array_equal(raster.read(), image)


def test_an_object_that_only_claims_gzip(server, bucket):
    server.extra_headers = {"Content-Encoding": "gzip"}
    (bucket[0] / "a.yaml").write_text("a: 1")
    with pytest.raises(InputError, match=r"a\.yaml: .*does not match its Content-Encoding"):
        as_source(f"{bucket[1]}/a.yaml").read_bytes()


def test_an_empty_file(bucket):
    (bucket[0] / "a.txt").touch()
    file = as_source(bucket[1]) / "a.txt"
    assert file.is_file() and file.stat().st_size == 0 and file.read_bytes() == b""
    with pytest.raises(InputError, match=r"a\.txt: the file is empty"):
        open_raster(file)


@pytest.mark.parametrize(
    ("status", "code"), [(403, "InvalidAccessKeyId"), (400, "ExpiredToken"), (404, "NoSuchBucket")]
)
def test_the_error_code_of_s3_is_shown(status, code, server, bucket):
    server.gate, server.code = lambda *_: status, code
    with pytest.raises(InputError, match=rf"a\.tif: .*status {status}, {code}") as caught:
        as_source(f"{bucket[1]}/a.tif").is_file()
    assert "s3cr3t" not in str(caught.value)


@pytest.mark.parametrize(
    ("url", "way_out"),
    [
        ("gs://bucket/a.tif", "https://storage.googleapis.com/"),
        ("az://container/a.tif?sig=s3cr3t", "SAS token"),
        ("ftp://me:s3cr3t@127.0.0.1/a.tif", "download it"),
        ("file:///data/a.tif", "path"),
    ],
)
def test_other_schemes_are_refused_with_the_way_out(url, way_out):
    with pytest.raises(InputError, match=rf"a\.tif: only https://.*{way_out}") as caught:
        as_source(url)
    assert "s3cr3t" not in str(caught.value)
    with pytest.raises(InputError, match="on your machine"):
        as_path(url)


def test_parents_stay_on_the_server():
    file = as_source("s3://data/a/b/c.tif")
    assert not isinstance(file, Path)
    assert list(map(str, file.parents)) == ["s3://data/a/b/", "s3://data/a/", "s3://data/"]


@pytest.mark.parametrize("kind", ["raster", "yolo"])
def test_init_finds_the_class_names_above_remote_labels(kind, server, tmp_path):
    server.lists, folder = True, server.folder / "survey"
    for name in ("images", "labels"):
        (folder / name).mkdir(parents=True)
    write(folder / "images/a.tif", picture())
    if kind == "raster":
        write(folder / "labels/a.tif", TRUTH)
        (folder / "labelmap.txt").write_text("ground:0,0,0::\nroof:1,1,1::\ntree:2,2,2::\n")
    else:
        (folder / "labels/a.txt").write_text("0 0.2 0.2 0.2 0.2\n1 0.7 0.7 0.2 0.2\n")
        (folder / "classes.txt").write_text("roof\ntree\n")
    urls = (f"{server.root}/survey/{name}/" for name in ("images", "labels"))
    report = rsseg_tf.inspect(rsseg_tf.init(*urls, tmp_path / "dataset.yaml"))
    assert report.dataset.table.names[1:] == ["roof", "tree"] and not report.problems
    assert all(report.class_counts["a"][:3])
