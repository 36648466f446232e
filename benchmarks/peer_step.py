"""Time our networks in PyTorch, in its own environment:  peer_step.py CORES

Each line of input names a piece of work and a number of repeats, and is answered with the mean
seconds. Weights are random, which does not change the time.
"""

import sys
import time
from collections.abc import Callable
from functools import partial

import timm
import torch
from torch import nn
from torch.nn import functional
from transformers import Dinov2Config, Dinov2Model

CLASSES, TAPS = 5, (4, 8, 12)
WIDTHS = (16, 32, 64, 128)


def conv_bn(inputs: int, outputs: int, kernel: int, stride: int = 1, rate: int = 1) -> nn.Module:
    padding = (kernel - 1) // 2 * rate
    convolution = nn.Conv2d(inputs, outputs, kernel, stride, padding, rate, bias=False)
    return nn.Sequential(convolution, nn.BatchNorm2d(outputs))


def doubled(x: torch.Tensor) -> torch.Tensor:
    return functional.interpolate(x, scale_factor=2, mode="bilinear")


class Level(nn.Module):
    """One level of `dino_unet`, to which a token gives `factor` x `factor` cells."""

    def __init__(self, above: int, width: int, factor: int) -> None:
        super().__init__()
        self.down = conv_bn(above, width, 2, 2)
        cells = nn.Conv2d(WIDTHS[-1], width * factor**2, 1, bias=False), nn.PixelShuffle(factor)
        self.adapt = nn.Sequential(*(cells if factor > 1 else ()), conv_bn(width, width, 1))
        unit = nn.Sequential(conv_bn(width, width, 3), nn.ReLU(True), conv_bn(width, width, 3))
        self.unit = unit if factor < 4 else None
        self.reduce, self.join = conv_bn(width, above, 1), conv_bn(above, above, 3)


class Quick(nn.Module):
    def __init__(self) -> None:
        super().__init__()
        self.stem, self.neck = conv_bn(3, WIDTHS[0], 4, 2), conv_bn(384 * len(TAPS), WIDTHS[-1], 1)
        self.thinned = nn.Sequential(
            nn.BatchNorm2d(384 * len(TAPS), affine=False), nn.Dropout2d(0.3)
        )
        self.levels = nn.ModuleList(map(Level, WIDTHS, WIDTHS[1:], (4, 2, 1)))
        self.scores, self.coarse = (nn.Conv2d(WIDTHS[index], CLASSES, 1) for index in (0, 2))

    def forward(self, x: torch.Tensor, labels: torch.Tensor, tokens: torch.Tensor) -> torch.Tensor:
        """Return the recipe's loss: cross-entropy of both heads, and Dice."""
        x, neck, skips = self.stem(x).relu_(), self.neck(self.thinned(tokens)).relu_(), []
        for level in self.levels:
            skips.append(x)
            x = level.down(x).relu_() + level.adapt(neck)
            x = (x + level.unit(x)).relu_() if level.unit else x
        for index in (2, 1, 0):
            if index == 1:
                loss = 0.4 * functional.cross_entropy(self.coarse(x), labels[:, 4::8, 4::8])
            level = self.levels[index]
            x = level.join(doubled(level.reduce(x)) + skips[index]).relu_()
        log_p = doubled(self.scores(x)).contiguous().log_softmax(1)
        p, true = log_p.exp(), torch.zeros_like(log_p).scatter_(1, labels[:, None], 1)
        dice = 1 - (2 * (p * true).sum((0, 2, 3)) / (p + true).sum((0, 2, 3))).mean()
        return loss + functional.nll_loss(log_p, labels) + 1.5 * dice


class Aspp(nn.Module):
    def __init__(self) -> None:
        super().__init__()
        self.backbone = timm.create_model(
            "resnet50", features_only=True, output_stride=16, out_indices=(1, 2, 4)
        )
        atrous = (conv_bn(2048, 256, 3, rate=rate) for rate in (6, 12, 18))
        self.branches = nn.ModuleList([conv_bn(2048, 256, 1), *atrous])
        self.pooled, self.context = nn.Conv2d(2048, 256, 1), conv_bn(1280, 256, 1)
        self.skip_8, self.join_8 = conv_bn(512, 48, 1), conv_bn(304, 256, 1)
        self.skip_4, self.join_4 = conv_bn(256, 48, 1), conv_bn(304, 256, 3)
        self.head, self.coarse = (
            nn.Sequential(conv_bn(256, 256, 3), nn.ReLU(True), nn.Conv2d(256, CLASSES, 1))
            for _ in range(2)
        )

    def forward(self, x: torch.Tensor, labels: torch.Tensor) -> torch.Tensor:
        fine, middle, deep = self.backbone(x)
        pooled = (
            self.pooled(deep.mean((2, 3), keepdim=True)).relu_().expand(-1, -1, *deep.shape[2:])
        )
        parts = [*(branch(deep).relu_() for branch in self.branches), pooled]
        up = doubled(self.context(torch.cat(parts, 1)).relu_())
        x = doubled(self.join_8(torch.cat([up, self.skip_8(middle).relu_()], 1)).relu_())
        x = self.head(self.join_4(torch.cat([x, self.skip_4(fine).relu_()], 1)).relu_())
        logits = functional.interpolate(x, scale_factor=4, mode="bilinear")
        coarse = functional.cross_entropy(self.coarse(up), labels[:, 4::8, 4::8])
        return 0.5 * (functional.cross_entropy(logits, labels) + coarse)


def pictures(count: int, side: int) -> torch.Tensor:
    return torch.randn(count, 3, side, side).to(memory_format=torch.channels_last)


@torch.no_grad()
def tokens_of(encoder: nn.Module, x: torch.Tensor) -> torch.Tensor:
    states = encoder(x, output_hidden_states=True).hidden_states
    taps = torch.cat([encoder.layernorm(states[tap][:, 1:]) for tap in TAPS], -1)
    return taps.unflatten(1, [side // 16 for side in x.shape[2:]]).permute(0, 3, 1, 2)


def works() -> dict[str, Callable[[], object]]:
    config = Dinov2Config(hidden_size=384, num_attention_heads=6, patch_size=16, image_size=592)
    encoder = Dinov2Model(config).eval()
    quick, aspp = (own().to(memory_format=torch.channels_last) for own in (Quick, Aspp))
    adamw = torch.optim.AdamW(quick.parameters(), fused=True)
    sgd = torch.optim.SGD(aspp.parameters(), 1e-3, 0.9, fused=True)
    small, large = (
        (pictures(n, side), torch.randint(CLASSES, (n, side, side)))
        for n, side in ((8, 160), (4, 192))
    )

    def step(optimizer: torch.optim.Optimizer, loss: Callable[[], torch.Tensor]) -> None:
        optimizer.zero_grad()
        loss().backward()
        optimizer.step()

    # As in our recipe, a step takes features that were computed before.
    tokens = tokens_of(encoder, small[0]).contiguous(memory_format=torch.channels_last)
    return {
        "quick": partial(step, adamw, partial(quick, *small, tokens)),
        "quick-compiled": partial(step, adamw, partial(torch.compile(quick), *small, tokens)),
        "aspp": partial(step, sgd, lambda: aspp(*large)),
        "encoder": partial(tokens_of, encoder, pictures(8, 256)),
    }


def main(cores: int) -> None:
    torch.set_num_threads(cores)
    known = works()
    for name, repeats in map(str.split, sys.stdin):
        start = time.perf_counter()
        for _ in range(int(repeats)):
            known[name]()
        print((time.perf_counter() - start) / int(repeats), flush=True)


if __name__ == "__main__":
    main(int(sys.argv[1]))
