"""DenseCRF and the superpixel vote, on arrays and on scenes of any size. No TensorFlow here."""

from rsseg_tf.crf.methods import dense_crf, refine_block, superpixel_vote, superpixels
from rsseg_tf.crf.settings import CrfSettings

__all__ = ["CrfSettings", "dense_crf", "refine_block", "superpixel_vote", "superpixels"]
