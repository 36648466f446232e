import numpy as np
import pytest
from affine import Affine
from hypothesis import given
from hypothesis import strategies as st

from rsseg_tf import InputError
from rsseg_tf.raster.classes import ISPRS, ClassTable, to_hex
from rsseg_tf.raster.labels.decoder import LabelDecoder, pack
from tests.labelling import decode
from tests.support import PLACE, patches, write

TRUTH = patches(3)
COLOURS = np.array(ISPRS.palette, "uint8")
PAINTED = np.moveaxis(COLOURS[TRUTH], -1, 0)


def by_value(*values, **more):
    return ClassTable(classes=[{"name": f"c{v}", "value": v} for v in values], **more)


def assert_reads(label, table, expected=TRUTH):
    labels, notes = decode(label, table)
    np.testing.assert_array_equal(labels, expected)
    return notes


@given(
    st.lists(st.tuples(*[st.integers(0, 255)] * 3), min_size=2, max_size=12, unique=True),
    st.integers(0, 99),
)
def test_any_table_decodes_its_own_colours(colours, seed):
    table = ClassTable(classes=[{"name": str(c), "color": to_hex(c)} for c in colours])
    labels = np.random.default_rng(seed).integers(len(colours), size=(9, 11))
    decoder = LabelDecoder(table, colours=True)
    np.testing.assert_array_equal(
        decoder(pack(np.moveaxis(np.array(colours)[labels], -1, 0))), labels
    )
    assert decoder.verdict("x") == []


@given(
    st.lists(st.integers(-(2**31), 2**31), min_size=3, max_size=12, unique=True), st.integers(0, 99)
)
def test_any_table_decodes_its_own_values_and_never_guesses(values, seed):
    rng = np.random.default_rng(seed)
    labels, valid = rng.integers(len(values), size=(9, 11)), rng.random((9, 11)) < 0.8
    decoded = LabelDecoder(by_value(*values[:-1]), colours=False)(np.array(values)[labels], valid)
    np.testing.assert_array_equal(
        decoded, np.where(valid & (labels < len(values) - 1), labels, 255)
    )


def test_colours_as_rgb_rgba_or_palette(tmp_path):
    assert assert_reads(write(tmp_path / "rgb.tif", PAINTED), ISPRS) == []
    alpha = np.full((1, 48, 64), 255, "uint8")
    alpha[0, :3] = 0
    rgba = write(tmp_path / "a.png", np.concatenate([PAINTED, alpha]), place=None, driver="PNG")
    assert_reads(rgba, ISPRS, np.where(alpha[0], TRUTH, 255))
    palette = {2 - index: (*COLOURS[index], 255) for index in range(3)}
    assert_reads(write(tmp_path / "p.png", 2 - TRUTH, palette, place=None, driver="PNG"), ISPRS)


@pytest.mark.parametrize("dtype", ["uint8", "int16", "uint32", "int64", "float32", "float64"])
@pytest.mark.parametrize("values", [(1, 2, 3), (10, 20, 80), (0, 128, 255)])
def test_values_of_any_type(dtype, values, tmp_path):
    assert_reads(write(tmp_path / "a.tif", np.array(values, dtype)[TRUTH]), by_value(*values))


def test_values_as_grey_rgb_or_behind_a_palette(tmp_path):
    table, values = by_value(0, 128, 255), np.array([0, 128, 255], "uint8")[TRUTH]
    assert_reads(write(tmp_path / "rgb.tif", np.stack([values] * 3)), table)
    greys = {index: (v, v, v, 255) for index, v in enumerate((0, 128, 255))}
    assert_reads(write(tmp_path / "greys.tif", TRUTH, greys), table)
    decorative = {index: (*COLOURS[index], 255) for index in range(3)}
    assert_reads(write(tmp_path / "voc.tif", TRUTH, decorative), by_value(0, 1, 2))


def test_values_from_one_are_not_shifted(tmp_path):
    with pytest.raises(InputError, match=r"value: 3\} \(1,024 px\)"):
        decode(write(tmp_path / "a.tif", TRUTH + 1), by_value(0, 1, 2))


def test_fractions_are_refused(tmp_path):
    with pytest.raises(InputError, match="fractions"):
        decode(write(tmp_path / "a.tif", TRUTH * np.float32(0.5)), by_value(0, 1))


def test_colours_a_little_off(tmp_path):
    (note,) = assert_reads(write(tmp_path / "a.tif", np.clip(PAINTED, 9, 221)), ISPRS)
    assert "3,072 px were within 64" in note
    path = write(tmp_path / "a.jpg", PAINTED, place=None, driver="JPEG", quality=90)
    labels, notes = decode(path, ISPRS)
    assert (labels == TRUTH).mean() > 0.85 and notes


def test_jpeg_mask_of_values(tmp_path):
    truth = patches(2, side=7)
    path = write(tmp_path / "a.jpg", truth * 255, place=None, driver="JPEG", quality=90)
    assert assert_reads(path, by_value(0, 255), truth)


def test_a_patch_of_unknown_colour_is_refused_but_a_stray_pixel_is_ignored(tmp_path):
    data = PAINTED.copy()
    data[:, 3, 3] = (128, 0, 128)
    labels, (note,) = decode(write(tmp_path / "a.tif", data), ISPRS)
    assert labels[3, 3] == 255 and "#800080" in note
    data[:, 2:8, 2:8] = np.array([128, 0, 128])[:, None, None]
    with pytest.raises(
        InputError, match=r'a\.tif: 36 px.*\{name: class_800080, color: "#800080"\}'
    ):
        decode(write(tmp_path / "a.tif", data), ISPRS)


def test_a_missing_class_is_not_taken_for_a_similar_one(tmp_path):
    table = ClassTable(
        classes=[{"name": "a", "color": "#000000"}, {"name": "b", "color": "#FEDD3A"}]
    )
    data = np.moveaxis(np.array([(0, 0, 0), (254, 221, 58), (226, 169, 41)], "uint8")[TRUTH], -1, 0)
    with pytest.raises(InputError, match="#E2A929"):
        decode(write(tmp_path / "a.tif", data), table)


def test_nodata_is_ignored_unless_it_is_a_class(tmp_path):
    path = write(tmp_path / "a.tif", TRUTH, nodata=2)
    assert_reads(path, by_value(0, 1), np.where(TRUTH == 2, 255, TRUTH))
    assert "also a class" in assert_reads(path, by_value(0, 1, 2))[0]


@pytest.mark.parametrize("kind", ["values", "colours", "palette"])
def test_another_grid_is_warped_by_nearest_neighbour(kind, tmp_path):
    left_half = {"values": TRUTH, "colours": PAINTED, "palette": TRUTH}[kind][..., ::2, :32:2]
    palette = {i: (*COLOURS[i], 255) for i in range(3)} if kind == "palette" else None
    path = write(
        tmp_path / "a.tif", left_half, palette, transform=PLACE["transform"] @ Affine.scale(2)
    )
    table = by_value(0, 1, 2) if kind == "values" else ISPRS
    assert_reads(path, table, np.where(np.arange(64) < 32, TRUTH, 255))


def test_unplaced_label_of_another_size_is_refused(tmp_path):
    with pytest.raises(InputError, match=r"64 x 47 px but its image is 64 x 48"):
        decode(write(tmp_path / "a.tif", TRUTH[:47], place=None), by_value(0, 1, 2))
