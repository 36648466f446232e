"""Train segmentation_models.pytorch's U-Net for a set time, in its own environment.

peer_unet.py SCENES CLASSES SEED SECONDS CORES [WEIGHTS RATE]

SCENES holds train/*.npz with `image` and `labels`, and other/*.npz with `image`. The labels for
each of the others go to SCENES/<name>.npy, and the last line printed is the number of steps.

Without WEIGHTS, the encoder is a ResNet-18 from scratch. With them it is EfficientNet-Lite0 from
that file, and the training adds Dice and colour jitter.
"""

import math
import sys
import time
from itertools import product
from pathlib import Path

import numpy as np
import segmentation_models_pytorch as smp
import torch
from torch.nn import functional

BATCH, CROP, RATE, WARMUP, IGNORE = 8, 128, 1e-3, 0.03, 255
WINDOW, MARGIN = 2048, 128


class Crops:
    """Crops from anywhere in the training scenes, with flips and quarter turns."""

    def __init__(self, files: list[Path], seed: int, pretrained: bool) -> None:
        self.scenes = [
            np.dstack([scene["image"], scene["labels"]]) for scene in map(np.load, files)
        ]
        areas = np.array([scene[..., 0].size for scene in self.scenes])
        self.shares, self.rng = areas / areas.sum(), np.random.default_rng(seed)
        sample = np.concatenate([scene[::4, ::4, :3].reshape(-1, 3) for scene in self.scenes])
        self.mean = np.full(3, 127.0) if pretrained else sample.mean(0)
        self.std = np.full(3, 128.0) if pretrained else sample.std(0)
        self.jitter = pretrained

    def normalised(self, images: np.ndarray) -> torch.Tensor:
        values = ((images.astype(np.float32) - self.mean) / self.std).astype(np.float32)
        return torch.from_numpy(values).permute(0, 3, 1, 2)

    def batch(self) -> tuple[torch.Tensor, torch.Tensor]:
        crops = np.stack([self._crop() for _ in range(BATCH)])
        images = self._jittered(crops[..., :3]) if self.jitter else crops[..., :3]
        return self.normalised(images), torch.from_numpy(crops[..., 3].astype(np.int64))

    def _jittered(self, images: np.ndarray) -> np.ndarray:
        """Change brightness, contrast and saturation by up to a fifth each."""
        brightness, contrast, saturation = self.rng.uniform(0.8, 1.2, (3, BATCH, 1, 1, 1)).astype(
            "f4"
        )
        grey = images.mean(-1, np.float32, keepdims=True)
        mean = grey.mean((1, 2), keepdims=True)
        coloured = grey + (images - grey) * saturation
        return np.clip((mean + (coloured - mean) * contrast) * brightness, 0, 255)

    def _crop(self) -> np.ndarray:
        while True:
            scene = self.scenes[self.rng.choice(len(self.scenes), p=self.shares)]
            top, left = (self.rng.integers(side - CROP + 1) for side in scene.shape[:2])
            crop = np.rot90(scene[top : top + CROP, left : left + CROP], int(self.rng.integers(4)))
            crop = crop[::-1] if self.rng.integers(2) else crop
            if (crop[..., 3] != IGNORE).any():
                return crop


def pretrained_unet(classes: int, weights: Path) -> torch.nn.Module:
    """The file has other names than timm's network, but the same tensors in the same order."""
    model = smp.Unet("tu-tf_efficientnet_lite0", encoder_weights=None, classes=classes)
    values = torch.load(weights, weights_only=True).values()
    model.encoder.load_state_dict(dict(zip(model.encoder.state_dict(), values, strict=False)))
    return model


def train(model: torch.nn.Module, crops: Crops, seconds: float, peak: float) -> int:
    """The rate follows the clock, so that it has annealed when the time is up on any machine."""
    optimizer = torch.optim.AdamW(model.parameters(), peak, fused=True)
    dice = smp.losses.DiceLoss("multiclass", ignore_index=IGNORE)
    start, steps = time.monotonic(), 0
    while (done := (time.monotonic() - start) / seconds) < 1:
        rate = peak * min(done / WARMUP, (1 + math.cos(math.pi * done)) / 2)
        optimizer.param_groups[0]["lr"] = rate
        images, labels = crops.batch()
        optimizer.zero_grad()
        logits = model(images)
        loss = functional.cross_entropy(logits, labels, ignore_index=IGNORE)
        (loss + dice(logits, labels) if crops.jitter else loss).backward()
        optimizer.step()
        steps += 1
    return steps


def predict(model: torch.nn.Module, crops: Crops, image: np.ndarray) -> np.ndarray:
    """Map a scene whole, or a large one in windows with a margin."""
    labels: np.ndarray = np.empty(image.shape[:2], np.uint8)
    side = WINDOW if max(labels.shape) > WINDOW + 4 * MARGIN else max(labels.shape)
    for top, left in product(*(range(0, length, side) for length in labels.shape)):
        above, before = min(top, MARGIN), min(left, MARGIN)
        part = image[top - above : top + side + MARGIN, left - before : left + side + MARGIN]
        height, width = part.shape[:2]
        padded = functional.pad(
            crops.normalised(part[None]), (0, -width % 32, 0, -height % 32), mode="reflect"
        )
        with torch.no_grad():
            found = model(padded)[0, :, above:height, before:width].argmax(0).numpy()
        labels[top : top + side, left : left + side] = found[:side, :side]
    return labels


def main(scenes: Path, classes: int, seed: int, seconds: int, cores: int, more: list[str]) -> None:
    torch.set_num_threads(cores)
    torch.manual_seed(seed)
    crops = Crops(sorted(scenes.glob("train/*.npz")), seed, bool(more))
    if more:
        model, rate = pretrained_unet(classes, Path(more[0])), float(more[1])
    else:
        model, rate = smp.Unet("resnet18", encoder_weights=None, classes=classes), RATE
    steps = train(model.to(memory_format=torch.channels_last), crops, seconds, rate)
    model.eval()
    for file in scenes.glob("other/*.npz"):
        np.save(scenes / f"{file.stem}.npy", predict(model, crops, np.load(file)["image"]))
    print(steps)


if __name__ == "__main__":
    classes, seed, seconds, cores = map(int, sys.argv[2:6])
    main(Path(sys.argv[1]), classes, seed, seconds, cores, sys.argv[6:])
