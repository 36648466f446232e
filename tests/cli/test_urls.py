"""A URL works wherever an input's path does, and its signature gets nowhere."""

import json
import os
import shutil
import socket
import subprocess
import time
from contextlib import suppress
from pathlib import Path

import botocore.session
import numpy as np
import pyogrio
import pytest
import rasterio
import rasterio.shutil
import shapely
from botocore.config import Config
from hypothesis import given
from hypothesis import strategies as st

import rsseg_tf
from rsseg_tf.errors import without_secrets
from rsseg_tf.support.url import Url
from tests.servers import s3_settings
from tests.support import PLACE, TINY, as_flags, noise, read, write, write_in_town

TOKEN = "s3cr3t//t0ken"


@pytest.fixture
def signed(server):
    """Return the URL of a served file. The server takes no request without the signature."""
    server.gate = lambda _, query: query.get("sig") != [TOKEN] and 403
    return lambda name: f"{server.root}/{name}?sig={TOKEN}"


def assert_secret(texts, *folders):
    files = [path for folder in folders for path in Path(folder).rglob("*")]
    assert files and "t0ken" not in str([texts, files])
    assert not [path for path in files if path.is_file() and b"t0ken" in path.read_bytes()]


@pytest.mark.parametrize("lists", [False, True])
def test_a_dataset_file_a_run_and_maps(lists, town, run, server, signed, tmp_path, cli):
    server.lists, out = lists, tmp_path / "out"
    shutil.copytree(town.parent, server.folder / "a town")
    shutil.copytree(run, server.folder / "run")
    dataset = signed("a%20town/dataset.yaml")
    said = [cli("predict", signed("run"), dataset, "--out", out / "maps")]
    rsseg_tf.predict(run, town, server.folder / "maps")
    said += [
        cli("evaluate", dataset, signed("maps"), "--json", "--report", out / "report.html"),
        cli("compare", dataset, out / "maps", signed("run"), "--json"),
        cli("inspect", signed("a%20town")),
        cli("vectorize", signed("maps/test_1.tif"), "--out", out / "map.gpkg"),
    ]
    assert [status for status, *_ in said] == [0] * 5, said
    assert json.loads(said[1][1]) == rsseg_tf.evaluate(town, out / "maps")
    assert json.loads(said[2][1])["results"][1]["difference"]["mean_iou"]["value"] == 0
    assert pyogrio.read_info(out / "map.gpkg", "map")["features"] > 5
    assert_secret(said, out, os.environ["RSSEG_TF_CACHE"])


@pytest.mark.slow
def test_training_and_fine_tuning(town, run, server, signed, tmp_path, cli):
    shutil.copytree(town.parent, server.folder / "town")
    shutil.copy(run / "model.keras", server.folder)
    (server.folder / "mine.yaml").write_text("base: scratch\nfine_tune: model.keras")
    flags = as_flags({k: v for k, v in TINY.items() if not k.startswith("model")})
    command = ["train", signed("town/dataset.yaml"), "--recipe", signed("mine.yaml"), *flags]
    said = cli(*command, "--out", tmp_path / "run")
    assert said[0] == 0 and "fine-tuning" in said[2], said
    assert "is finished" in cli(*command, "--out", tmp_path / "run")[2]
    local = ["train", town, "--recipe", server.folder / "mine.yaml", *flags]
    assert "other data" not in cli(*local, "--out", tmp_path / "run")[2]
    assert_secret(said, tmp_path / "run")


@pytest.mark.parametrize("labels", ["l.shp", "l.gpkg", "l.geojson"])
def test_a_picture_with_its_world_file_and_shapes(labels, server, signed, tmp_path, cli):
    write(server.folder / "i.png", noise(3), driver="PNG", worldfile="YES")
    (server.folder / "i.wld").rename(server.folder / "i.pgw")
    roof = shapely.to_wkb([shapely.box(500_004, 5_799_988, 500_012, 5_799_996)])
    pyogrio.raw.write(
        server.folder / labels, roof, [np.array(["roof"], object)], ["class"],
        geometry_type="Polygon", crs=PLACE["crs"],
    )  # fmt: skip
    draft = tmp_path / "out/dataset.yaml"
    said = cli("init", signed("i.png"), signed(labels), "--out", draft)
    assert said[0] == 0 and "holds no password or signature" in said[2], said
    assert_secret(said, draft.parent)
    server.gate = lambda *_: None
    found = rsseg_tf.inspect(draft)
    assert found.dataset.table.names == ["background", "roof"] and not found.problems
    assert sum(found.class_counts.values())[1] == 256


def test_a_model_file_a_height_and_an_area(server, signed, tmp_path):
    stored = Path(__file__).parents[1] / "formats/3"
    shutil.copytree(stored, server.folder, dirs_exist_ok=True)
    box = shapely.box(500_000, 5_799_982, 500_024, 5_800_000)
    pyogrio.raw.write(
        server.folder / "area.gpkg", shapely.to_wkb([box]), [], [], geometry_type="Polygon",
        crs=PLACE["crs"],
    )  # fmt: skip
    inputs = {"ndsm": signed("ndsm.tif"), "area": signed("area.gpkg")}
    found = rsseg_tf.predict(
        signed("model.onnx"), signed("image.tif"), tmp_path / "m.tif", **inputs
    )
    np.testing.assert_array_equal(read(found), read(stored / "map.tif"))


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        (["vectorize", "map.tif", "--out", "URL:o.gpkg"], "on your machine"),
        (["vectorize", "URL:none.tif", "--out", "o.gpkg"], "no such file"),
        (["inspect", "URL:none.yaml"], "no such file"),
        (["inspect", "URL:open.yaml"], "name each scene"),
        (["evaluate", "URL:i.tif", "URL:i.tif", "--classes", "URL:none.yaml"], "a dataset file"),
        (["init", "URL:i.vrt", "URL:i.tif"], "download it with its sources"),
    ],
)
def test_refusals_show_no_signature(arguments, cause, server, signed, tmp_path, cli, monkeypatch):
    monkeypatch.chdir(tmp_path)
    rasterio.shutil.copy(write(server.folder / "i.tif", noise(1)), server.folder / "i.vrt", "VRT")
    scenes = [{"image": signed("images/{id}.tif")}]
    content = {"bands": ["a"], "classes": ["x", "y"], "scenes": scenes}
    (server.folder / "open.yaml").write_text(json.dumps(content))
    status, _, errors = cli(*(signed(a[4:]) if a[:4] == "URL:" else a for a in arguments))
    assert status == 2 and cause in errors and "t0ken" not in errors, errors


def test_a_file_too_large_to_fetch_whole_is_refused(server, tmp_path, monkeypatch):
    monkeypatch.setattr("rsseg_tf.support.limits.DOWNLOAD_BYTES", 1000)
    write(server.folder / "i.png", noise(3), driver="PNG")
    for server.ranges in (True, False):
        with pytest.raises(rsseg_tf.InputError, match=r"i\.png: .* download it yourself"):
            rsseg_tf.vectorize(f"{server.root}/i.png", tmp_path / "o.gpkg")


WORDS = st.text("abcXYZ019%-_.~/+=", min_size=1, max_size=30).map("Q{}Q".format)


@given(WORDS, WORDS, st.sampled_from(["{}", "{}: gone", "see '{}', then", "({})"]))
def test_no_message_keeps_a_password_or_a_query(password, value, sentence):
    url = f"https://me:{password.replace('/', '')}@host:1/a%20b.tif?sig={value}&id=3"
    assert Url.parse(url).full == url
    assert Url.parse(url).unsigned().full == "https://host:1/a%20b.tif?id=3"
    assert without_secrets(sentence.format(url)) == sentence.format("https://host:1/a%20b.tif")


def free_ports(count):
    servers = [socket.create_server(("127.0.0.1", 0)) for _ in range(count)]
    ports = [own.getsockname()[1] for own in servers]
    for own in servers:
        own.close()
    return ports


@pytest.fixture
def seaweed(tmp_path, monkeypatch):
    """A client of a real S3 server on loopback, which checks signatures."""
    if not (program := shutil.which("weed")):
        pytest.skip("needs SeaweedFS: micromamba install -c conda-forge seaweedfs")
    user = {"name": "me", "credentials": [{"accessKey": "me", "secretKey": "s3cr3t"}]}
    (tmp_path / "s3.json").write_text(json.dumps({"identities": [user | {"actions": ["Admin"]}]}))
    names = [f"{p}.port{g}" for p in ("s3", "master", "volume", "filer") for g in ("", ".grpc")]
    ports = dict(zip(names, free_ports(len(names)), strict=True))
    flags = ports | {"dir": tmp_path, "ip": "127.0.0.1", "ip.bind": "127.0.0.1"}
    flags |= {"s3.config": tmp_path / "s3.json", "master.volumeSizeLimitMB": 64}
    flags |= {"master.telemetry": "false", "s3.ip.bind": "127.0.0.1", "s3.port.iceberg": 0}
    host = f"127.0.0.1:{ports['s3.port']}"
    for name, value in (s3_settings(host) | {"no_proxy": "127.0.0.1"}).items():
        monkeypatch.setenv(name, value)
    command = [program, "server", "-s3", *(f"-{name}={value}" for name, value in flags.items())]
    with (tmp_path / "log").open("w") as log:
        process = subprocess.Popen(command, stdout=log, stderr=log, cwd=tmp_path)
    try:
        session = botocore.session.Session()
        client = session.create_client(
            "s3",
            "us-east-1",
            endpoint_url=f"http://{host}",
            config=Config(signature_version="s3v4"),
        )
        for _ in range(120):
            assert process.poll() is None, (tmp_path / "log").read_text()
            with suppress(botocore.exceptions.BotoCoreError, botocore.exceptions.ClientError):
                client.create_bucket(Bucket="survey")
                break
            time.sleep(0.5)
        yield client
    finally:
        process.kill()
        process.wait()


@pytest.mark.slow
def test_a_real_s3_server(seaweed, town, run, tmp_path, monkeypatch):
    cog = write_in_town(tmp_path / "o.tif", noise(3, (600, 600)), driver="COG", compress="jpeg")
    files = {f"town/{p.relative_to(town.parent)}": p for p in town.parent.rglob("*.*")}
    files |= {"run/model.keras": run / "model.keras", "odd/a b#1?+%41.tif": cog}
    for key, path in files.items():
        seaweed.put_object(Bucket="survey", Key=key, Body=path.read_bytes())

    local = read(rsseg_tf.predict(run, cog, tmp_path / "local.tif"))
    place = {"Bucket": "survey", "Key": "odd/a b#1?+%41.tif"}
    presigned = seaweed.generate_presigned_url("get_object", place)
    for source in ("s3://survey/odd/a b#1?+%41.tif", "s3://survey/odd", presigned):
        found = rsseg_tf.predict("s3://survey/run", source, tmp_path / "m.tif", overwrite=True)
        np.testing.assert_array_equal(read(found), local)
    rsseg_tf.predict(run, remote := "s3://survey/town/dataset.yaml", tmp_path / "maps")
    scores = [rsseg_tf.evaluate(own, tmp_path / "maps") for own in (town, remote)]
    assert scores[0] == scores[1] and len(scores[0]["scenes"]) == 2
    rsseg_tf.init("s3://survey/town/image", "s3://survey/town/label", tmp_path / "draft.yaml")
    assert len(rsseg_tf.load_dataset(tmp_path / "draft.yaml").scenes) >= 6

    monkeypatch.setenv("AWS_SECRET_ACCESS_KEY", "wrong")
    with pytest.raises(rsseg_tf.InputError, match="status 403"):
        rsseg_tf.predict(run, "s3://survey/town/image/test_1.tif", tmp_path / "n.tif")


def test_an_azure_signature_is_told_from_keys_that_name_a_file():
    signature = "sv=2024-11-04&sr=b&sp=r&spr=https&st=1&se=2&skoid=3&sktid=4&skt=5&sig=6"
    url = Url.parse(f"https://host/a.tif?scene=1&{signature}&sheet=2&sid=3")
    assert url.unsigned().query == ("scene=1", "sheet=2", "sid=3")
