import colorsys

import pytest
from hypothesis import given
from hypothesis import strategies as st

from rsseg_tf.raster.class_colours import colours_for
from rsseg_tf.raster.classes import to_rgb

BLUE, GREEN, RED = (190, 240), (80, 150), (0, 25)


@pytest.mark.parametrize(
    ("name", "hues"),
    [
        *((name, BLUE) for name in ("water", "Swimming Pools", "openWater")),
        *((name, GREEN) for name in ("trees", "low_vegetation", "forest land", "grass")),
        *((name, RED) for name in ("Building", "tin roofs", "tree house")),
    ],
)
def test_a_name_gets_the_colour_that_people_expect(name, hues):
    hue = 360 * colorsys.rgb_to_hsv(*to_rgb(colours_for(["x", name])[1]))[0]
    assert hues[0] <= hue <= hues[1]


@given(st.lists(st.sampled_from(["water", "no water", "roof", "street", "<b>", "x"]), max_size=255))
def test_no_two_classes_share_a_colour(names):
    colours = colours_for(names, taken=["#1F78D1"])
    assert len({*colours, "#1F78D1"}) == len(names) + 1
