"""The place from which `PredictDefaults`, a part of every recipe, is imported."""

from rsseg_tf.saved.card import PredictDefaults

__all__ = ["PredictDefaults"]
