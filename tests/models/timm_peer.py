"""The PyTorch side of test_peer.py. It runs in the peer's Python:  timm_peer.py JOB FOLDER ...

It imports nothing of rsseg_tf, and exchanges arrays with it through files in FOLDER.
"""

import sys
from pathlib import Path

import numpy as np
import timm
import torch
from safetensors.torch import load_file, save_file
from torch import nn
from torch.nn import functional as F


def standardised(pixels, config):
    mean, std = (np.float32(config[key]) for key in ("mean", "std"))
    return torch.from_numpy((pixels / np.float32(255) - mean) / std).permute(0, 3, 1, 2)


def at_random(architecture, x):
    """Return a network whose BatchNorm has statistics and scales that a wrong copy would show."""
    network = timm.create_model(architecture)
    for name, layer in network.named_modules():
        if isinstance(layer, nn.BatchNorm2d):
            # As in a trained network, branches are faint, or rounding errors would grow with depth.
            size = 0.1 if name.endswith("bn3") else 1.0
            nn.init.uniform_(layer.weight, 0.7 * size, 1.3 * size)
            nn.init.normal_(layer.bias, size / 2, size / 4)
            layer.momentum = 1.0
        elif isinstance(layer, nn.Conv2d) and layer.bias is not None:
            nn.init.normal_(layer.bias, 0, 0.1)
    network.train()(x)
    return network


def features(folder, architecture, weights):
    """Write timm's features at each output stride. Missing `weights` are made up first."""
    config = timm.get_pretrained_cfg(architecture).to_dict()
    if "lite0" in architecture:  # as in its own training; timm rounds both to 127.5
        config |= {"mean": (127 / 255,) * 3, "std": (128 / 255,) * 3}
    x, found = standardised(np.load(folder / "pixels.npy"), config), {}
    if not Path(weights).exists():
        save_file(at_random(architecture, x).state_dict(), weights)
    for stride in (32, 16, 8) if architecture.startswith("resnet") else (32,):
        network = timm.create_model(architecture, output_stride=stride).eval()
        network.load_state_dict(load_file(weights))
        if architecture == "vgg16":
            levels = [network.features[:end](x) for end in (10, 17, 24, 31)]  # after each pool
            found["fc7"] = network.pre_logits(levels[-1]).flatten(1)
        else:
            levels = network.forward_intermediates(x, indices=4, intermediates_only=True)
            if "lite0" not in architecture:
                levels[-1] = network.forward_features(x)
        for level, values in zip((4, 8, 16, 32), levels, strict=True):
            found[f"{stride}/{level}"] = values.permute(0, 2, 3, 1)
    np.savez(folder / "features.npz", **{key: value.numpy() for key, value in found.items()})


def tokens(folder, source):
    """Write what transformers' DINOv2 makes of each picture, in float32 and in float64."""
    from transformers import Dinov2Model

    config = {"mean": (0.485, 0.456, 0.406), "std": (0.229, 0.224, 0.225)}
    network, found = Dinov2Model.from_pretrained(source).eval(), {}
    for dtype in (torch.float32, torch.float64):
        for name, pixels in np.load(folder / "pictures.npz").items():
            x = standardised(pixels, config).to(dtype)
            found[f"{name}/{dtype.itemsize}"] = network.to(dtype)(x).last_hidden_state.numpy()
    np.savez(folder / "tokens.npz", **found)


def unit(inputs, outputs, kernel, rate=1):
    conv = nn.Conv2d(inputs, outputs, kernel, 1, rate * (kernel // 2), rate, bias=False)
    return nn.Sequential(conv, nn.BatchNorm2d(outputs), nn.ReLU())


def resized(x, like):
    return F.interpolate(x, like.shape[2:], mode="bilinear")


class DeepLabV3Plus(nn.Module):
    """Chen et al. 2018 on timm's ResNet, with the multi-grid and no BatchNorm after pooling."""

    def __init__(self, architecture, weights, classes):
        super().__init__()
        self.resnet = timm.create_model(architecture, output_stride=16)
        self.resnet.load_state_dict(load_file(weights))
        self.resnet.reset_classifier(0)
        for block, grid in zip(self.resnet.layer4, (1, 2, 4), strict=False):
            for conv in block.modules():
                if isinstance(conv, nn.Conv2d) and conv.kernel_size == (3, 3):
                    conv.dilation = conv.padding = (conv.dilation[0] * grid,) * 2
        width = self.resnet.num_features
        self.branch1 = unit(width, 256, 1)
        self.branch2, self.branch3, self.branch4 = (unit(width, 256, 3, r) for r in (6, 12, 18))
        self.branch5_conv = nn.Conv2d(width, 256, 1)
        self.conv1_1, self.skip = unit(1280, 256, 1), unit(width // 8, 48, 1)
        self.decoder1, self.decoder2 = unit(304, 256, 3), unit(256, 256, 3)
        self.scores = nn.Conv2d(256, classes, 1)

    def forward(self, image):
        fine, *_, x = self.resnet.forward_intermediates(image, indices=4, intermediates_only=True)
        pooled = F.relu(self.branch5_conv(x.mean((2, 3), keepdim=True))).expand(
            -1, -1, *x.shape[2:]
        )
        branches = [b(x) for b in (self.branch1, self.branch2, self.branch3, self.branch4)]
        x = self.conv1_1(torch.cat([*branches, pooled], 1))
        x = self.decoder2(self.decoder1(torch.cat([resized(x, fine), self.skip(fine)], 1)))
        return resized(self.scores(x), image)


def train(folder, architecture, weights, dtype):
    """Take a step on each batch in job.npz, from the decoder in decoder.safetensors."""
    job, dtype = np.load(folder / "job.npz"), getattr(torch, dtype)
    twin = DeepLabV3Plus(architecture, weights, int(job["classes"]))
    assert not twin.load_state_dict(
        load_file(folder / "decoder.safetensors"), False
    ).unexpected_keys
    twin.to(dtype).train()
    groups = [
        {
            "params": [p for p in twin.parameters() if p.ndim == 4],
            "weight_decay": float(job["decay"]),
        },
        {"params": [p for p in twin.parameters() if p.ndim != 4]},
    ]
    optimizer = torch.optim.SGD(groups, float(job["rate"]), momentum=0.9)
    schedule = torch.optim.lr_scheduler.PolynomialLR(optimizer, len(job["labels"]), 0.9)
    losses = []
    for pixels, labels in zip(job["pixels"], job["labels"], strict=True):
        logits = twin(standardised(pixels, twin.resnet.pretrained_cfg).to(dtype).contiguous())
        loss = F.cross_entropy(logits, torch.from_numpy(labels).long(), ignore_index=255)
        optimizer.zero_grad()
        loss.backward()
        optimizer.step()
        schedule.step()
        losses.append(loss.item())
    state = {key: value.numpy() for key, value in twin.state_dict().items()}
    np.savez(folder / "trained.npz", losses=losses, **state)


if __name__ == "__main__":
    torch.manual_seed(0)
    job, folder, *more = sys.argv[1:]
    with torch.set_grad_enabled(job == "train"):
        {"features": features, "tokens": tokens, "train": train}[job](Path(folder), *more)
