"""Each network's counted size beside the size that the papers report."""

from typing import Any

from rsseg_tf.models.cost import count_multiply_adds, count_parameters
from rsseg_tf.models.graph_builder import DEFERRED, stride_of
from rsseg_tf.models.registry import build, names

# Parameters, and multiply-adds at 512 px. Pan: FSN's Table 8. Wang: the dual-path paper's Table 3.
REPORTED = {
    "fsn": ("18.0 M (Pan)", ""),
    "dual_path": ("8.7 M (Wang)", "7.4 G"),
    "fcn32s": ("184.9 M (Wang)", "124.4 G"),
    "fcn8s": ("140.5 M (Pan), 184.9 M (Wang)", "124.4 G"),
    "unet": ("22.0 M (Wang)", "165.9 G"),
    "segnet": ("29.4 M (Pan)", ""),
    "hsn": ("5.56 M (Pan)", ""),
    "deeplab_v3": ("58.1 M (Wang)", "241.7 G"),
    "enet": ("0.4 M (Wang)", "4.2 G"),
    "icnet": ("26.5 M (Wang)", "40.4 G"),
    "bisenet": ("12.1 M (Wang)", "12.3 G"),
}


def size_table(chosen: list[str] | None = None) -> list[dict[str, Any]]:
    """Count each network for 512 px, six classes, and five channels of which two are height."""
    rows = []
    for name in chosen or names():
        weights = DEFERRED if name in ("lite_unet", "dino_unet") else None  # or it is compact_unet
        net = build(name, 6, 5, height_channels=2, size=512, weights=weights)
        parameters, work = REPORTED.get(name, ("", ""))
        rows.append(
            {
                "name": name,
                "stride": stride_of(net),
                "parameters": count_parameters(net),
                "multiply_adds": count_multiply_adds(net),
                "reported_parameters": parameters,
                "reported_multiply_adds": work,
            }
        )
    return rows
