"""TensorFlow's errors are raised by hand here: no GPU has given them to these tests."""

import pytest
import tensorflow as tf

from rsseg_tf.support.memory import is_out_of_memory

START = "No algorithm worked!  Error messages:\n  Profiling failure on CUDNN engine eng1{}: "


@pytest.mark.parametrize(
    ("detail", "is_memory"),
    [
        ("UNKNOWN: CUDNN_STATUS_EXECUTION_FAILED", False),
        ("RESOURCE_EXHAUSTED: Allocating 4831838208 bytes exceeds the memory limit", True),
    ],
)
def test_no_algorithm_is_a_lack_of_memory_only_where_it_says_so(
    detail, is_memory, town, tmp_path, cli, monkeypatch
):
    error = tf.errors.NotFoundError(None, None, START + detail)

    def fail(*arguments):
        raise error

    monkeypatch.setattr("rsseg_tf.training.job.TrainingJob._train", fail)
    status, _, errors = cli("train", town, "--recipe", "scratch", "--steps", 1, "--out", tmp_path)
    assert status == 1 and is_out_of_memory(error) == is_memory == ("out of memory" in errors)
    assert ("GTX 1080 Ti" in errors and "`gpu` extra" in errors) != is_memory
