"""The place from which `Check`, which `doctor` returns, is imported."""

from rsseg_tf.workflows.diagnosis import Check

__all__ = ["Check"]
