import re
from xml.etree import ElementTree

import numpy as np
import pytest
import rasterio
from hypothesis import given
from hypothesis import strategies as st

from rsseg_tf.raster.classes import ClassTable
from rsseg_tf.raster.maps.legends import polygon_style, raster_legend, ring_style
from tests.inference.test_vectorize import write_map
from tests.support import PLACE

# With a non-joiner, a joiner, two kinds of no-break space, marks of direction and a soft hyphen.
ODD_NAMES = [
    "\u0634\u0627\u0644\u06cc\u200c\u0632\u0627\u0631",
    "\U0001f9d1\u200d\U0001f33e",
    "zone\u00a0A",
    "10\u202fm",
    "\u200f\u05d9\u05e2\u05e8\u200e",
    "Laub\u00adwald",
    "</Item> & 池\u3000\"'",
]


def listed(style):
    return [own.get("value") for own in ElementTree.fromstring(style).iterfind(".//config/*/*/*/*")]


def test_styles_and_legends_spell_names_as_they_are():
    table = ClassTable.from_names(ODD_NAMES)
    assert listed(ring_style("point", ODD_NAMES)) == ODD_NAMES
    style = ElementTree.fromstring(polygon_style(table, range(len(table)), "class"))
    assert [own.get("value") for own in style.iter("category")] == ODD_NAMES
    legend = ElementTree.fromstring(raster_legend(table))
    assert [own.text for own in legend.iter("Category")] == ODD_NAMES


@given(st.text(st.characters(exclude_categories=()), min_size=1))
def test_any_name_gives_well_formed_xml(name):
    (found,) = listed(ring_style("point", [name]))
    assert all(new in (old, " ") for new, old in zip(found, name, strict=True))


@pytest.mark.parametrize("names", [ODD_NAMES, [f"{'池' * 60} {index}" for index in range(254)]])
def test_a_map_holds_its_attribute_table_before_its_pixels(tmp_path, names):
    labels = np.eye(600, dtype="uint8")
    source = write_map(tmp_path / "map.tif", labels, **PLACE, names=names)
    (tmp_path / "map.tif.aux.xml").unlink()
    found = re.search(rb"<GDALMetadata>.*</GDALMetadata>", source.read_bytes(), re.DOTALL)
    (item,) = ElementTree.fromstring(found[0]).iterfind("Item[@role='rat'][@sample='0']")
    assert [row[1].text for row in item.iterfind("GDALRasterAttributeTable/Row")] == names
    with rasterio.open(source) as raster:
        assert raster.tags(ns="IMAGE_STRUCTURE")["LAYOUT"] == "COG"
        assert found.end() < int(raster.get_tag_item("BLOCK_OFFSET_0_0", "TIFF", 1, ovr=0))
        ours = {key for key in raster.tags() if key.startswith("RSSEG_TF")}
        assert ours == {"RSSEG_TF", "RSSEG_TF_MAPPED_PIXELS"}
        np.testing.assert_array_equal(raster.read(1), labels)
