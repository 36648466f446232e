"""Train segmentation_models.pytorch's U-Net for a set time, in its own environment.

peer_unet.py SCENES OUT CLASSES SEED SECONDS CORES

SCENES holds train/*.npz with `image` and `labels`, and test/*.npz with `image`. Each test scene's
labels go to OUT/<name>.npy, and the last line printed is the number of steps.
"""

import math
import sys
import time
from pathlib import Path

import numpy as np
import segmentation_models_pytorch as smp
import torch
from torch.nn import functional

BATCH, CROP, RATE, WARMUP, IGNORE = 8, 128, 1e-3, 0.03, 255


class Crops:
    """Crops from anywhere in the training scenes, with flips and quarter turns."""

    def __init__(self, files: list[Path], seed: int) -> None:
        self.scenes = [
            np.dstack([scene["image"], scene["labels"]]) for scene in map(np.load, files)
        ]
        areas = np.array([scene[..., 0].size for scene in self.scenes])
        self.shares, self.rng = areas / areas.sum(), np.random.default_rng(seed)
        sample = np.concatenate([scene[::4, ::4, :3].reshape(-1, 3) for scene in self.scenes])
        self.mean, self.std = sample.mean(0), sample.std(0)

    def normalised(self, images: np.ndarray) -> torch.Tensor:
        values = ((images - self.mean) / self.std).astype(np.float32)
        return torch.from_numpy(values).permute(0, 3, 1, 2)

    def batch(self) -> tuple[torch.Tensor, torch.Tensor]:
        crops = np.stack([self._crop() for _ in range(BATCH)])
        return self.normalised(crops[..., :3]), torch.from_numpy(crops[..., 3].astype(np.int64))

    def _crop(self) -> np.ndarray:
        scene = self.scenes[self.rng.choice(len(self.scenes), p=self.shares)]
        top, left = (self.rng.integers(side - CROP + 1) for side in scene.shape[:2])
        crop = np.rot90(scene[top : top + CROP, left : left + CROP], int(self.rng.integers(4)))
        return crop[::-1] if self.rng.integers(2) else crop


def train(model: torch.nn.Module, crops: Crops, seconds: float) -> int:
    """The rate follows the clock, so that it has annealed when the time is up on any machine."""
    optimizer = torch.optim.AdamW(model.parameters(), RATE, fused=True)
    start, steps = time.monotonic(), 0
    while (done := (time.monotonic() - start) / seconds) < 1:
        rate = RATE * min(done / WARMUP, (1 + math.cos(math.pi * done)) / 2)
        optimizer.param_groups[0]["lr"] = rate
        images, labels = crops.batch()
        optimizer.zero_grad()
        functional.cross_entropy(model(images), labels, ignore_index=IGNORE).backward()
        optimizer.step()
        steps += 1
    return steps


def predict(model: torch.nn.Module, image: torch.Tensor) -> np.ndarray:
    height, width = image.shape[2:]
    padded = functional.pad(image, (0, -width % 32, 0, -height % 32), mode="reflect")
    with torch.no_grad():
        return model(padded)[0, :, :height, :width].argmax(0).numpy().astype(np.uint8)


def main(scenes: Path, out: Path, classes: int, seed: int, seconds: int, cores: int) -> None:
    torch.set_num_threads(cores)
    torch.manual_seed(seed)
    crops = Crops(sorted(scenes.glob("train/*.npz")), seed)
    model = smp.Unet("resnet18", encoder_weights=None, classes=classes)
    steps = train(model.to(memory_format=torch.channels_last), crops, seconds)
    model.eval()
    for file in scenes.glob("test/*.npz"):
        image = crops.normalised(np.load(file)["image"][None])
        np.save(out / f"{file.stem}.npy", predict(model, image))
    print(steps)


if __name__ == "__main__":
    main(Path(sys.argv[1]), Path(sys.argv[2]), *map(int, sys.argv[3:]))
