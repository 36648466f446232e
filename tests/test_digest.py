import hashlib
from dataclasses import dataclass
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pytest
from pydantic import BaseModel

from rsseg_tf.support.digest import digest_of


@dataclass
class Size:
    width: int
    height: int


class Shape(NamedTuple):
    height: int
    width: int


class Extent(BaseModel):
    height: int
    width: int


def test_it_is_the_hash_of_plain_json():
    text = b'[1,"a.tif",[0.5,null],{"\\"a\\"":true}]'
    found = digest_of(np.int64(1), Path("a.tif"), (0.5, None), {"a": True})
    assert found == hashlib.sha256(text).hexdigest()


def test_the_name_of_a_class_and_the_order_of_its_fields_do_not_count():
    same = [Size(3, 2), Shape(2, 3), Extent(height=2, width=3), {"width": 3, "height": 2}]
    assert len({digest_of(value) for value in same}) == 1


def test_different_data_differ():
    zeros = np.zeros((2, 3), np.uint8)
    values = [
        Size(3, 2), Size(2, 3), zeros, zeros.T, zeros.view(np.int8), zeros + 1,
        {1: 0}, {"1": 0}, {1, 2}, {1, 3}, b"1", "1", 1, None,
    ]  # fmt: skip
    assert len({digest_of(value) for value in values}) == len(values)


def test_an_object_that_is_not_data_is_refused():
    with pytest.raises(TypeError):
        digest_of(object())
