"""Time segmentation_models.pytorch, in its own environment:  peer.py CORES WINDOWS"""

import json
import sys
import time
from collections.abc import Callable
from functools import partial

import segmentation_models_pytorch as smp
import torch
from torch.utils.flop_counter import FlopCounterMode

PEERS = {
    "deeplab_v3plus": [(smp.DeepLabV3Plus, "resnet101")],
    "unet": [(smp.Unet, "resnet18"), (smp.Unet, "resnet34")],
}


def seconds(work: Callable[[], object], repeats: int) -> float:
    work()
    start = time.perf_counter()
    for _ in range(repeats):
        work()
    return (time.perf_counter() - start) / repeats


def measure(kind: type, encoder: str, windows: int) -> list[object]:
    """Return name, parameters, multiply-adds and seconds, in the faster of both memory layouts."""
    model, x = kind(encoder, encoder_weights=None, classes=6).eval(), torch.randn(1, 3, 512, 512)
    with FlopCounterMode(display=False) as counter:
        model(x)
    fastest = min(
        seconds(partial(model.to(memory_format=layout), x.to(memory_format=layout)), windows)
        for layout in (torch.contiguous_format, torch.channels_last)
    )
    parameters = sum(weight.numel() for weight in model.parameters())
    return [f"smp {kind.__name__}, {encoder}", parameters, counter.get_total_flops() // 2, fastest]


def main(cores: int, windows: int) -> None:
    torch.set_num_threads(cores)
    with torch.no_grad():
        results = {
            name: [measure(*peer, windows) for peer in peers] for name, peers in PEERS.items()
        }
        square = torch.ones(3072, 3072)
        peak = 3072**3 / min(seconds(lambda: square @ square, 1) for _ in range(3))
    print(json.dumps({"peak": peak, **results}))


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
