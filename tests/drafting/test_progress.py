from collections import Counter
from itertools import groupby

import pytest
import rasterio
import shapely

import rsseg_tf
from rsseg_tf.raster.classes import ClassTable
from rsseg_tf.support.console import watching_progress
from tests.labelling import polygons
from tests.support import moved, noise, patches, write

CHIPS = 16


@pytest.fixture
def chips(tmp_path):
    (tmp_path / "shapes").mkdir()
    for number in range(CHIPS):
        place, roof = moved(64 * number), shapely.box(64 * number + 8, 8, 64 * number + 56, 40)
        write(tmp_path / f"images/{number}.tif", noise(3, seed=number), place=place)
        write(tmp_path / f"masks/{number}.tif", patches(2, seed=number), place=place)
        polygons(tmp_path / f"shapes/{number}.geojson", [roof], ["roof"])
    return tmp_path


@pytest.fixture
def events(monkeypatch):
    """Each raster that is opened, and each report of progress, in their order."""
    found, plain = [], rasterio.open

    def opening(name, *arguments, **options):
        found.append(("open", str(name)))
        return plain(name, *arguments, **options)

    monkeypatch.setattr(rasterio, "open", opening)
    with watching_progress(lambda label, share: found.append(("progress", label, share))):
        yield found


def longest_silence(events):
    """Return the most files that were opened between two reports."""
    runs = groupby(events, lambda event: event[0])
    return max(len(set(run)) for kind, run in runs if kind == "open")


@pytest.mark.parametrize("labels", ["masks", "shapes"])
def test_init_shows_progress_in_each_pass_over_the_chips(labels, chips, events):
    rsseg_tf.init(chips / "images", chips / labels, chips / "d.yaml", instances=False)
    assert longest_silence(events) < CHIPS  # threads read a few scenes ahead
    assert {event[1] for event in events if event[2:] == (1,)} >= {
        "locating labels",
        "finding classes",
        "counting labels",
    }
    opened = Counter(event[1] for event in events if event[0] == "open")
    assert opened[str(chips / "images/9.tif")] <= 8
    events.clear()
    rsseg_tf.inspect(chips / "d.yaml")
    assert longest_silence(events) < CHIPS


def test_evaluate_shows_progress_within_one_large_map(tmp_path, events):
    labels = write(tmp_path / "labels.tif", patches(2, (2048, 1024), side=256))
    classes = ClassTable(classes=[{"name": "a", "value": 0}, {"name": "b", "value": 1}])
    rsseg_tf.evaluate(labels, labels, classes=classes)
    assert [event[2] for event in events if event[1] == "scoring"] == [0.5, 1]
