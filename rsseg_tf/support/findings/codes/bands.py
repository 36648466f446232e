"""Findings about how an image is read."""
# ruff: noqa: E501

from rsseg_tf.support.findings.codes.code import group

CODES = group(
    "stop",
    band_guess="A band would be taken by its position, although its name says something else or nothing known.",
    flat_ground="Flat black or white pixels look like nodata, but the labels or the model have them as ground.",
    missing_values="A band or a height that is needed has no value on a large part of the image.",
    odd_pixel_size="The pixel size is too far from the model's to resample, so the georeferencing is probably wrong.",
    turned_photo="It is not known whether labels follow a photograph as it is stored or as it is displayed.",
) | group(
    "note",
    band_order="Bands are picked or reordered by their names or colour tags.",
    border="A flat black or white border, or a masked patch of zeros, is read as nodata.",
    empty_image="An image is nodata everywhere.",
    fill_value="A value such as -9999 is read as nodata, although the file has no tag for it.",
    resampled="An image, band or tile is brought to another grid or pixel size.",
    small_holes="A band or a height lacks some values. Holes are filled, and a wider gap is nodata in the map.",
    value_scale="Values are converted by a stated bit depth, scale or offset, or from an exact copy of 8 bits.",
)  # fmt: skip
