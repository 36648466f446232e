"""SegNet (Badrinarayanan, Kendall and Cipolla, 2017)."""

import keras

from rsseg_tf.models.backbones.layouts import Layout
from rsseg_tf.models.backbones.vgg import STAGES
from rsseg_tf.models.graph_builder import GraphBuilder, Rgb, Size, Weights
from rsseg_tf.models.layers.blocks import classifier, conv_bn_relu
from rsseg_tf.models.layers.resampling import PoolWithPositions, Unpool


def segnet(
    num_classes: int,
    in_channels: int = 3,
    *,
    height_channels: int = 0,
    size: Size = None,
    aux_outputs: bool = False,
    weights: Weights = None,
    rgb_channels: Rgb = None,
    layout: Layout | None = None,
) -> keras.Model:
    """VGG16 with BatchNorm, and its mirror image, which unpools by the recorded positions."""
    graph = GraphBuilder(num_classes, in_channels, height_channels, size, stride=32)
    x = graph.backbone_input("vgg16", weights, rgb_channels, layout)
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
