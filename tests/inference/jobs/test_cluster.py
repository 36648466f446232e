"""A Dask cluster of two worker processes, on loopback."""

import os
import signal
import time
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace
from types import SimpleNamespace

import numpy as np
import pytest
import rasterio
from distributed import Client, LocalCluster

import rsseg_tf
from rsseg_tf.datasets.synthetic import generate_town
from rsseg_tf.errors import RunError
from rsseg_tf.inference.engines import choice, model_file
from rsseg_tf.inference.jobs.cluster import map_block, small_workers
from rsseg_tf.inference.predictor import Predictor
from rsseg_tf.raster.grids.boxes import Box
from rsseg_tf.raster.maps.writer import stored_record
from rsseg_tf.raster.scene import Scene
from tests.support import read, visible, with_legends, write_in_town

IMAGE = np.tile(generate_town(7, (200, 220)).image, (1, 6, 5))


@pytest.fixture(scope="module")
def cluster():
    options = {
        "host": "127.0.0.1",
        "dashboard_address": "127.0.0.1:0",
        "worker_dashboard_address": "127.0.0.1:0",
    }
    with LocalCluster(n_workers=2, threads_per_worker=1, **options) as local:
        yield local


def test_a_stop_and_its_answer_are_the_same_on_a_cluster(cluster, run, tmp_path):
    pixels = IMAGE[:, :200, :220].astype("float32")
    write_in_town(tmp_path / "in/a.tif", pixels)
    pixels[2, :, 110:] = np.nan
    write_in_town(tmp_path / "in/b.tif", pixels)
    for name, scheduler in (("local", None), ("dask", cluster.scheduler_address)):
        arguments = (run, tmp_path / "in", tmp_path / name)
        with pytest.raises(rsseg_tf.Stop, match=r"1 of 2 scenes.*\n.*b\.tif: green is missing"):
            rsseg_tf.predict(*arguments, scheduler=scheduler)
        assert [path.name for path in (tmp_path / name).glob("*.tif")] == ["a.tif"]
        rsseg_tf.predict(*arguments, scheduler=scheduler, silence=["missing-values"])
    with rasterio.open(tmp_path / "dask/b.tif") as raster:
        assert [own["code"] for own in stored_record(raster)["silenced"]] == ["missing-values"]
        np.testing.assert_array_equal(raster.read(1), read(tmp_path / "local/b.tif"))


@pytest.mark.parametrize("refine", [None, pytest.param("superpixel-crf", marks=pytest.mark.slow)])
def test_scenes_and_blocks_equal_the_local_maps(refine, cluster, run, tmp_path):
    images = [
        write_in_town(tmp_path / f"{name}.tif", IMAGE[:, :rows])
        for name, rows in (("a", 1200), ("b", 700), ("c", 90))
    ]
    images[1].write_bytes(images[1].read_bytes()[:-20_000])
    for name, scheduler in (("local", None), ("dask", cluster.scheduler_address)):
        with pytest.raises(rsseg_tf.InputError, match=r"1 of 3 scenes.*\n.*b\.tif: truncated"):
            rsseg_tf.predict(
                run,
                images,
                tmp_path / name,
                probabilities=tmp_path / f"p-{name}",
                refine=refine,
                scheduler=scheduler,
                block=300,
            )
    assert visible(tmp_path / "dask") == with_legends("a.tif", "c.tif")
    for path in ("{}/a.tif", "{}/c.tif", "p-{}/a.tif"):
        np.testing.assert_array_equal(
            *(read(tmp_path / path.format(name)) for name in ("local", "dask"))
        )


@pytest.mark.slow
def test_a_worker_is_killed_midway(cluster, run, tmp_path):
    image = write_in_town(tmp_path / "a.tif", IMAGE)
    local = rsseg_tf.predict(run, image, tmp_path / "local.tif")
    with Client(cluster, set_as_default=False) as client, ThreadPoolExecutor() as pool:
        workers, before = client.run(os.getpid), cluster.scheduler.n_tasks
        work = pool.submit(
            rsseg_tf.predict,
            run,
            image,
            tmp_path / "dask.tif",
            scheduler=cluster.scheduler_address,
            block=128,
        )
        while cluster.scheduler.n_tasks < before + 20:
            assert not work.done(), work.result()
            time.sleep(0.001)
        os.kill(next(iter(workers.values())), signal.SIGKILL)
        assert not work.done()
        np.testing.assert_array_equal(read(work.result(timeout=300)), read(local))


def test_a_worker_that_cannot_convert_does_not_map_in_another_precision(run, tmp_path, monkeypatch):
    def fail(*_):
        raise OSError("no space left")

    monkeypatch.setattr(choice, "converted", fail)
    monkeypatch.setattr(model_file, "open_model", model_file.open_model.__wrapped__)
    image = write_in_town(tmp_path / "a.tif", IMAGE[:, :100, :100])
    predictor = Predictor.load(run)
    job = SimpleNamespace(scene=Scene("a", (image,)), probabilities=None)
    box = Box(0, 0, 100, 100)
    assert map_block(predictor, job, box)
    with pytest.raises(RunError, match=r"cannot run it in int8.*--precision float32"):
        map_block(replace(predictor, engine=replace(predictor.engine, precision="int8")), job, box)


def test_each_scene_has_its_own_8_bits_on_a_cluster_too(cluster, run, tmp_path):
    images = [write_in_town(tmp_path / f"{n}.tif", IMAGE[:, :150, :150] // n) for n in (2, 1)]
    local = rsseg_tf.predict(run, images, tmp_path / "local", precision="int8")
    options = {"precision": "int8", "scheduler": cluster.scheduler_address, "block": 100}
    spread = rsseg_tf.predict(run, images, tmp_path / "spread", **options)
    for ours, theirs in zip(local, spread, strict=True):
        np.testing.assert_array_equal(read(ours), read(theirs))


def test_the_tag_names_the_precision_of_the_workers(cluster, run, tmp_path, monkeypatch):
    """The client would take 8 bits, as for DINOv2. The workers do not, as on a GPU."""
    usual = model_file.ModelFile.of
    monkeypatch.setattr(
        model_file.ModelFile, "of", lambda *own: replace(usual(*own), precision="int8")
    )
    image = write_in_town(tmp_path / "a.tif", IMAGE[:, :100, :100])
    out = rsseg_tf.predict(run, image, tmp_path / "m.tif", scheduler=cluster.scheduler_address)
    with rasterio.open(out) as raster:
        assert stored_record(raster)["precision"] == "float32"


def test_small_and_crowded_workers_are_named():
    def worker(host, gib, threads=1):
        return {"host": host, "memory_limit": gib * 2**30, "nthreads": threads}

    assert small_workers({"a": worker("one", 58), "b": worker("two", 0)}) == []
    (small,) = small_workers({"a": worker("one", 2)})
    assert "as little as 2.0 GiB" in small and "--memory-limit 0.9" in small
    (crowded,) = small_workers({"a": worker("one", 58, threads=4)})
    assert "one would run several tasks" in crowded
