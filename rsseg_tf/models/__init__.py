"""The papers' networks and their baselines, as ordinary Keras models.

Every builder takes these arguments, beside the options of its own variants:

    num_classes      channels of the logits
    in_channels      channels of the input, height included
    height_channels  how many of the last input channels are height
    size             a fixed input size, one number or (height, width); free by default
    aux_outputs      return [logits, *training heads], where the network has such heads
    weights          None, "imagenet" or "published", hf://owner/name[@revision], a folder or a file
    rgb_channels     with `weights`: the input channels to treat as red, green and blue

Where the backbone has published weights, the option `layout`, "keras" or "timm", follows them.

The input is (N, H, W, C) and the output is logits (N, H, W, classes). Standardise the input,
except that with `weights` the three colour channels are given as 0 to 255.

`register` adds a builder of your own, and `encoder` and `blocks` have the parts to build it from.
"""

# ruff: noqa: E402
from rsseg_tf.support.startup import load_tensorflow

load_tensorflow()

from rsseg_tf.models import blocks  # noqa: F401
from rsseg_tf.models.baselines.bisenet import bisenet
from rsseg_tf.models.baselines.deeplab import deeplab_v3, deeplab_v3plus
from rsseg_tf.models.baselines.enet import enet
from rsseg_tf.models.baselines.fcn import fcn8s, fcn32s
from rsseg_tf.models.baselines.hsn import hsn
from rsseg_tf.models.baselines.icnet import icnet
from rsseg_tf.models.baselines.segnet import segnet
from rsseg_tf.models.baselines.unet import unet
from rsseg_tf.models.compact import compact_unet
from rsseg_tf.models.cost import count_multiply_adds, count_parameters
from rsseg_tf.models.dino import dino_unet
from rsseg_tf.models.encoders import encoder
from rsseg_tf.models.graph_builder import stride_of
from rsseg_tf.models.heads import MultiHeadModel
from rsseg_tf.models.jiang2020 import subpixel_spp
from rsseg_tf.models.layers import heat, kernel_head, rims  # noqa: F401, so that Keras knows them
from rsseg_tf.models.lite import lite_unet
from rsseg_tf.models.pan2018 import fsn
from rsseg_tf.models.registry import build, names, register
from rsseg_tf.models.wang2018 import aspp_decoder
from rsseg_tf.models.wang2019 import dual_path

__all__ = [
    "MultiHeadModel",
    "aspp_decoder",
    "bisenet",
    "build",
    "compact_unet",
    "count_multiply_adds",
    "count_parameters",
    "deeplab_v3",
    "deeplab_v3plus",
    "dino_unet",
    "dual_path",
    "encoder",
    "enet",
    "fcn8s",
    "fcn32s",
    "fsn",
    "hsn",
    "icnet",
    "lite_unet",
    "names",
    "register",
    "segnet",
    "stride_of",
    "subpixel_spp",
    "unet",
]
