"""Telling measurements from the values that stand for none."""

from collections.abc import Sequence

import numpy as np

from rsseg_tf.support.findings.finding import Finding

# No measurement comes near this; 3.4e38 and its negative stand for nodata, tagged or not.
HUGE = 1e30
# What programs write where they have no value, often without a tag that says so.
FILLS = (-9999, -32767, -32768, -10000, -99999, -999999)
GAP = 24  # pixels across, from which missing values are no longer a small hole


def blank_non_numbers(values: np.ndarray) -> np.ndarray:
    """Return floats as float32, with NaN for infinity and for huge values."""
    return np.where(np.abs(values) < HUGE, values, np.nan).astype(np.float32, copy=False)


def fill_values(data: np.ndarray, is_height: bool) -> np.ndarray | None:
    """Return where `data` holds a fill value, if it does anywhere. A height has some more."""
    fills = list(FILLS)
    if is_height:
        if data.dtype.kind == "f":
            fills += [-999, 9999, 99999]
        if data.dtype != np.uint32:
            fills += [32767, 65535]
    elif data.dtype.kind == "u" or not (data < -9000).any():
        return None
    return found if (found := np.isin(data, fills)).any() else None


def fill_finding(source: object, value: float) -> Finding:
    remark = f"{value:g} is no measurement, and is read as nodata although no tag says so"
    return Finding("fill-value", remark, file=source)


def in_gaps(missing: np.ndarray, side: int = GAP) -> np.ndarray:
    """Return the missing pixels that are no small holes, which a network bridges."""
    from scipy import ndimage

    if not missing.any():
        return missing
    mostly = ndimage.uniform_filter(missing.astype(np.float32), side | 1) > 0.9
    return missing & ndimage.maximum_filter(mostly, side | 1)


def split_nodata(
    data: np.ndarray, tags: Sequence[float | None], valid: np.ndarray | None = None
) -> tuple[np.ndarray, np.ndarray]:
    """Return (bands, H, W) with NaN for each unusable value, and the pixels that have data.

    A pixel is nodata when all its bands are. In one band alone, a tag of 0 or an 8-bit tag is an
    ordinary dark or bright value, and any other tag is a hole in that band.
    """
    valid = np.ones(data.shape[1:], bool) if valid is None else valid
    is_float = data.dtype.kind == "f"
    if not is_float and all(tag is None for tag in tags):
        return data, valid
    values = np.array([np.nan if tag is None else tag for tag in tags])[:, None, None]
    with np.errstate(over="ignore"):
        tagged = data == (values.astype(data.dtype) if is_float else values)
    empty = tagged
    if is_float:
        data = blank_non_numbers(data)
        empty = tagged | np.isnan(data)
    valid = valid & ~empty.all(0)
    if data.dtype != np.uint8 and (holes := tagged & (values != 0) & valid).any():
        data = np.where(holes, np.float32(np.nan), data.astype(np.float32))
    return data, valid
