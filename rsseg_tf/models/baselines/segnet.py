"""SegNet (Badrinarayanan, Kendall and Cipolla, 2017)."""

from typing import Unpack

import keras

from rsseg_tf.models.backbones.vgg import STAGES
from rsseg_tf.models.graph_builder import BackboneOptions, GraphBuilder
from rsseg_tf.models.layers.blocks import classifier, conv_bn_relu
from rsseg_tf.models.layers.resampling import PoolWithPositions, Unpool
from rsseg_tf.support.keywords import spelt_out


@spelt_out
def segnet(
    num_classes: int, in_channels: int = 3, **options: Unpack[BackboneOptions]
) -> keras.Model:
    """VGG16 with BatchNorm, and its mirror image, which unpools by the recorded positions."""
    graph = GraphBuilder(num_classes, in_channels, stride=32, **options)
    x = graph.backbone_input("vgg16")
    positions = {}
    for stage, (filters, count) in enumerate(STAGES, 1):
        for index in range(1, count + 1):
            x = conv_bn_relu(x, filters, 3, name=f"Conv{stage}_{index}")
        x, positions[stage] = PoolWithPositions(name=f"Pool{stage}")(x)
    for stage, (filters, count) in reversed(list(enumerate(STAGES, 1))):
        x = Unpool(name=f"Unpool{stage}")([x, positions[stage]])
        for index in range(count, 1, -1):
            x = conv_bn_relu(x, filters, 3, name=f"Conv{stage}_{index}_D")
        if stage > 1:
            x = conv_bn_relu(x, STAGES[stage - 2][0], 3, name=f"Conv{stage}_1_D")
    return graph.to_model("segnet", classifier(x, num_classes, 3, name="Conv1_1_D"))
