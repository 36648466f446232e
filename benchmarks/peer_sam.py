"""SAM 2.1 in `transformers`, as the reference. It runs in a Python with peer-requirements.txt.

    peer_sam.py JOB WEIGHTS FOLDER

Each job reads FOLDER/job.npz, and writes FOLDER/result.npz.
"""

import sys
from pathlib import Path
from typing import Any

import numpy as np
import torch
from transformers import Sam2Config, Sam2Model

MEAN, STD = np.array([0.485, 0.456, 0.406]), np.array([0.229, 0.224, 0.225])


def load(weights: str, side: int) -> Any:
    config = Sam2Config.from_pretrained(weights)
    config.prompt_encoder_config.image_size = side
    config.vision_config.backbone_feature_sizes = [[side // stride] * 2 for stride in (4, 8, 16)]
    return Sam2Model.from_pretrained(weights, config=config).eval()


def embed(model: Any, colours: np.ndarray) -> list[Any]:
    pixels = torch.tensor((colours / 255 - MEAN) / STD, dtype=model.dtype)
    return model.get_image_embeddings(pixels.permute(2, 0, 1)[None].contiguous())


def decode(
    model: Any, levels: list[Any], points: np.ndarray, labels: np.ndarray, three: bool
) -> Any:
    """`points` are (N, K, 2), and end with the corners of a box if they have one."""
    xy, given = torch.tensor(points - 0.5, dtype=model.dtype)[None], {}  # it adds half a pixel
    if clicks := int((labels[0] < 2).sum()):
        given["input_points"] = xy[:, :, :clicks]
        given["input_labels"] = torch.tensor(labels[None, :, :clicks]).int()
    if clicks < labels.shape[1]:
        given["input_boxes"] = xy[:, :, clicks:].flatten(2)
    return model(image_embeddings=levels, multimask_output=three, **given)


def outputs(weights: str, job: Any) -> dict[str, np.ndarray]:
    """Return the features, and all four masks and scores, in float32 and in float64."""
    model, found = load(weights, len(job["colours"])), {}
    model.mask_decoder.dynamic_multimask_via_stability = False
    for size, dtype in ((4, torch.float32), (8, torch.float64)):
        levels = embed(model.to(dtype), job["colours"])
        for stride, level in zip((4, 8, 16), levels, strict=True):
            found[f"stride{stride}/{size}"] = level.permute(0, 2, 3, 1).numpy()
        for name in (key.removesuffix("/points") for key in job if key.endswith("/points")):
            prompts = job[f"{name}/points"], job[f"{name}/labels"]
            both = [decode(model, levels, *prompts, three) for three in (False, True)]
            found[f"{name}/masks/{size}"] = np.concatenate([own.pred_masks[0] for own in both], 1)
            found[f"{name}/scores/{size}"] = np.concatenate([own.iou_scores[0] for own in both], 1)
    return found


if __name__ == "__main__":
    name, weights, folder = sys.argv[1:]
    with torch.inference_mode():
        result = {"outputs": outputs}[name](weights, np.load(Path(folder, "job.npz")))
    np.savez(Path(folder, "result.npz"), **result)
