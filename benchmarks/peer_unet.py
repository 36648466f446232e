"""Train segmentation_models.pytorch's U-Net until validation is flat, in its own environment.

peer_unet.py SCENES CLASSES SHRINK CORES WEIGHTS

SCENES holds train/*.npz and val/*.npz with `image` and `labels`, and other/*.npz with `image`. The
labels for each of the others go to SCENES/<name>.npy. The network sees the images SHRINK times
coarser, and its encoder is EfficientNet-Lite0 from WEIGHTS. The last line printed is the list of
its validations, as JSON.
"""

import copy
import json
import sys
from itertools import product
from pathlib import Path

import numpy as np
import segmentation_models_pytorch as smp
import torch
from torch.nn import functional
from torch.optim import swa_utils

BATCH, CROP, WARMUP, IGNORE = 8, 128, 50, 255
RATES = (1e-3, 2e-4)  # each is kept until the validation is flat
EVERY, PATIENCE, GAIN = 200, 3, 0.002  # flat: so many validations that beat the best by no more
AVERAGING = 0.99  # of the weights, which are validated so
WINDOW, MARGIN = 2048, 128


def normalised(images: np.ndarray) -> torch.Tensor:
    return torch.from_numpy((images.astype(np.float32) - 127) / 128).permute(0, 3, 1, 2)


def coarser(values: np.ndarray, shrink: float, mode: str) -> np.ndarray:
    size = [round(side / shrink) for side in values.shape[:2]]
    planes = torch.from_numpy(np.atleast_3d(values)).permute(2, 0, 1)[None].float()
    resized = functional.interpolate(planes, size, mode=mode)
    return resized[0].permute(1, 2, 0).round().byte().numpy()


def read_scenes(folder: Path, shrink: float) -> list[np.ndarray]:
    """Return each scene's three colours and its labels as one array."""
    return [
        np.dstack(
            [coarser(own["image"], shrink, "area"), coarser(own["labels"], shrink, "nearest-exact")]
        )
        for own in map(np.load, sorted(folder.glob("*.npz")))
    ]


class Crops:
    """Crops from anywhere in the training scenes, with flips, quarter turns and colour jitter."""

    def __init__(self, scenes: list[np.ndarray]) -> None:
        areas = np.array([scene[..., 0].size for scene in scenes])
        self.scenes, self.shares, self.rng = scenes, areas / areas.sum(), np.random.default_rng(0)

    def batch(self) -> tuple[torch.Tensor, torch.Tensor]:
        crops = np.stack([self._crop() for _ in range(BATCH)])
        labels = torch.from_numpy(crops[..., 3].astype(np.int64))
        return normalised(self._jittered(crops[..., :3])), labels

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


def train(
    model: torch.nn.Module, crops: Crops, val: list[np.ndarray], file: Path
) -> list[list[float]]:
    """Leave the best averaged weights in `model`. Return each validation's step, rate and score.

    It saves its state in `file` at each validation, and goes on from there.
    """
    optimizer = torch.optim.AdamW(model.parameters(), fused=True)
    dice = smp.losses.DiceLoss("multiclass", ignore_index=IGNORE)
    update = swa_utils.get_ema_multi_avg_fn(AVERAGING)
    average = swa_utils.AveragedModel(model, multi_avg_fn=update, use_buffers=True).eval()
    parts, (history, best, kept, waited) = (model, optimizer, average), ([], 0.0, {}, 0)
    if file.exists():
        *states, crops.rng.bit_generator.state, history, best, kept, waited = torch.load(file)
        for part, state in zip(parts, states, strict=True):
            part.load_state_dict(state)
    while waited < PATIENCE * len(RATES):
        rate, done = RATES[waited // PATIENCE], len(history) * EVERY
        for step in range(done + 1, done + EVERY + 1):
            optimizer.param_groups[0]["lr"] = rate * min(1, step / WARMUP)
            images, labels = crops.batch()
            optimizer.zero_grad()
            logits = model(images)
            loss = functional.cross_entropy(logits, labels, ignore_index=IGNORE)
            (loss + dice(logits, labels)).backward()
            optimizer.step()
            average.update_parameters(model)
        score = mean_iou(average.module, val)
        history.append([done + EVERY, rate, round(score, 4)])
        print(*history[-1], file=sys.stderr, flush=True)
        waited = waited // PATIENCE * PATIENCE if score > best + GAIN else waited + 1
        if score >= best:
            best, kept = score, copy.deepcopy(average.module.state_dict())
        states = [*(part.state_dict() for part in parts), crops.rng.bit_generator.state]
        torch.save([*states, history, best, kept, waited], draft := file.with_suffix(".draft"))
        draft.replace(file)
    model.load_state_dict(kept)
    return history


def mean_iou(model: torch.nn.Module, scenes: list[np.ndarray]) -> float:
    """Average over the classes that the labels hold, as our own validation does."""
    counts = np.zeros(256**2, int)
    for scene in scenes:
        found = scores(model, scene[..., :3]).argmax(0).numpy()
        counts += np.bincount((256 * scene[..., 3].astype(int) + found).ravel(), minlength=256**2)
    confusion = counts.reshape(256, 256)[:IGNORE, :IGNORE]
    shared, true = confusion.diagonal(), confusion.sum(1)
    return float(np.mean(shared[true > 0] / (true + confusion.sum(0) - shared)[true > 0]))


@torch.no_grad()
def scores(model: torch.nn.Module, image: np.ndarray) -> torch.Tensor:
    """Return (classes, H, W) of a scene whole, or of a large one from windows with a margin."""
    shape = image.shape[:2]
    result = torch.empty(model.segmentation_head[0].out_channels, *shape)
    side = WINDOW if max(shape) > WINDOW + 4 * MARGIN else max(shape)
    for top, left in product(*(range(0, length, side) for length in shape)):
        above, before = min(top, MARGIN), min(left, MARGIN)
        part = image[top - above : top + side + MARGIN, left - before : left + side + MARGIN]
        height, width = part.shape[:2]
        padded = functional.pad(
            normalised(part[None]), (0, -width % 32, 0, -height % 32), "reflect"
        )
        found = model(padded)[0, :, above:height, before:width]
        result[:, top : top + side, left : left + side] = found[:, :side, :side]
    return result


def main(scenes: Path, classes: int, shrink: float, cores: int, weights: Path) -> None:
    torch.set_num_threads(cores)
    torch.manual_seed(0)
    model = pretrained_unet(classes, weights).to(memory_format=torch.channels_last)
    crops, val = Crops(read_scenes(scenes / "train", shrink)), read_scenes(scenes / "val", shrink)
    history = train(model, crops, val, scenes.with_name("unet.pt"))
    for file in scenes.glob("other/*.npz"):
        image = np.load(file)["image"]
        found = scores(model.eval(), coarser(image, shrink, "area"))[None]
        found = functional.interpolate(found, image.shape[:2], mode="bilinear")
        np.save(scenes / f"{file.stem}.npy", found[0].argmax(0).byte().numpy())
    print(json.dumps(history))


if __name__ == "__main__":
    folder, classes, shrink, cores, weights = sys.argv[1:]
    main(Path(folder), int(classes), float(shrink), int(cores), Path(weights))
