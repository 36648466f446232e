"""Time a step of `compact_unet` in PyTorch, in its own environment:  peer_step.py CORES STEPS

Each line of input, "eager" or "compiled", is answered with the seconds of a step.
"""

import sys
import time
from statistics import median

import torch
from torch import nn
from torch.nn import functional

CLASSES, BATCH, TILE = 5, 8, 160
WIDTHS, UNITS = (16, 32, 64, 128), (1, 2, 2)


def conv_bn(inputs: int, outputs: int, kernel: int, stride: int = 1) -> nn.Module:
    convolution = nn.Conv2d(inputs, outputs, kernel, stride, (kernel - 1) // 2, bias=False)
    return nn.Sequential(convolution, nn.BatchNorm2d(outputs))


def doubled(x: torch.Tensor) -> torch.Tensor:
    return functional.interpolate(x, scale_factor=2, mode="bilinear")


class Level(nn.Module):
    def __init__(self, above: int, width: int, units: int) -> None:
        super().__init__()
        self.down = conv_bn(above, width, 2, 2)
        self.units = nn.ModuleList(
            nn.Sequential(conv_bn(width, width, 3), nn.ReLU(True), conv_bn(width, width, 3))
            for _ in range(units)
        )
        self.reduce, self.join = conv_bn(width, above, 1), conv_bn(above, above, 3)


class Compact(nn.Module):
    def __init__(self) -> None:
        super().__init__()
        self.stem = conv_bn(3, WIDTHS[0], 4, 2)
        self.levels = nn.ModuleList(map(Level, WIDTHS, WIDTHS[1:], UNITS))
        self.scores, self.coarse = (nn.Conv2d(WIDTHS[index], CLASSES, 1) for index in (0, 2))

    def forward(self, x: torch.Tensor, labels: torch.Tensor) -> torch.Tensor:
        """Return the recipe's loss: cross-entropy of both heads, and Dice."""
        x, skips = self.stem(x).relu_(), []
        for level in self.levels:
            skips.append(x)
            x = level.down(x).relu_()
            for unit in level.units:
                x = (x + unit(x)).relu_()
        for index in (2, 1, 0):
            if index == 1:
                loss = 0.4 * functional.cross_entropy(self.coarse(x), labels[:, 4::8, 4::8])
            level = self.levels[index]
            x = level.join(doubled(level.reduce(x)) + skips[index]).relu_()
        log_p = doubled(self.scores(x)).contiguous().log_softmax(1)
        p, true = log_p.exp(), torch.zeros_like(log_p).scatter_(1, labels[:, None], 1)
        dice = 1 - (2 * (p * true).sum((0, 2, 3)) / (p + true).sum((0, 2, 3))).mean()
        return loss + functional.nll_loss(log_p, labels) + 0.5 * dice


def main(cores: int, steps: int) -> None:
    torch.set_num_threads(cores)
    network = Compact().to(memory_format=torch.channels_last)
    ways = {"eager": network, "compiled": torch.compile(network)}
    optimizer = torch.optim.AdamW(network.parameters(), fused=True)
    x = torch.randn(BATCH, 3, TILE, TILE).to(memory_format=torch.channels_last)
    labels = torch.randint(CLASSES, (BATCH, TILE, TILE))

    def seconds(way: str) -> float:
        start = time.perf_counter()
        optimizer.zero_grad()
        ways[way](x, labels).backward()
        optimizer.step()
        return time.perf_counter() - start

    for line in sys.stdin:
        print(median(seconds(line.strip()) for _ in range(steps)), flush=True)


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
