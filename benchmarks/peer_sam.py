"""SAM 2.1 in `transformers`, as the reference. It runs in a Python with peer-requirements.txt.

It answers pickled calls of `Reference`'s methods on its standard input; see `sam_client.py`.
"""

import pickle
import sys
from contextlib import suppress
from typing import Any

import numpy as np
import torch
from transformers import Sam2Config, Sam2Model, logging

MEAN, STD = np.array([0.485, 0.456, 0.406]), np.array([0.229, 0.224, 0.225])
FRAME = 1024


class Reference:
    def load(self, weights: str, side: int, dtype: str = "float32", middle: bool = False) -> None:
        """With `middle`, an image has the positions of the middle of a full-sized one, as ours."""
        config = Sam2Config.from_pretrained(weights)
        config.prompt_encoder_config.image_size = side
        config.vision_config.backbone_feature_sizes = [[side // step] * 2 for step in (4, 8, 16)]
        model = Sam2Model.from_pretrained(weights, config=config).eval().to(getattr(torch, dtype))
        if middle:
            backbone, part = (
                model.vision_encoder.backbone,
                slice((FRAME - side) // 8, (FRAME + side) // 8),
            )
            table = backbone._get_pos_embed((FRAME // 4,) * 2)[:, part, part]
            backbone._get_pos_embed = lambda _: table
            for own in model.shared_image_embedding, model.prompt_encoder.shared_embedding:
                own.positional_embedding = own.positional_embedding * (side / FRAME)
        self.model, self.side, self.embeddings = model, side, dict[object, Any]()

    def embed(self, key: object, colours: np.ndarray) -> None:
        pixels = torch.tensor((colours / 255 - MEAN) / STD, dtype=self.model.dtype)
        pixels = pixels.permute(2, 0, 1)[None].contiguous()
        if len(colours) != self.side:
            pixels = torch.nn.functional.interpolate(pixels, (self.side,) * 2, mode="bilinear")
        self.embeddings[key] = self.model.get_image_embeddings(pixels)

    def features(self, key: object) -> list[np.ndarray]:
        return [level.permute(0, 2, 3, 1).numpy() for level in self.embeddings[key]]

    def _decode(self, key: object, points: np.ndarray, labels: np.ndarray, **given: Any) -> Any:
        """`points` are (N, K, 2), and end with the corners of a box if they have one."""
        xy = torch.tensor(points - 0.5, dtype=self.model.dtype)[None]  # it adds half a pixel
        if clicks := int((labels[0] < 2).sum()):
            given["input_points"] = xy[:, :, :clicks]
            given["input_labels"] = torch.tensor(labels[None, :, :clicks]).int()
        if clicks < labels.shape[1]:
            given["input_boxes"] = xy[:, :, clicks:].flatten(2)
        return self.model(image_embeddings=self.embeddings[key], **given)

    def all_masks(
        self, key: object, points: np.ndarray, labels: np.ndarray, earlier: np.ndarray | None
    ) -> list[np.ndarray]:
        """Return the logits and the scores of all four masks."""
        self.model.mask_decoder.dynamic_multimask_via_stability = False
        mask = (
            None if earlier is None else torch.tensor(earlier[None, None], dtype=self.model.dtype)
        )
        both = [
            self._decode(key, points, labels, input_masks=mask, multimask_output=three)
            for three in (False, True)
        ]
        return [
            np.concatenate([own[name][0] for own in both], 1)
            for name in ("pred_masks", "iou_scores")
        ]

    def best_mask(self, key: object, points: np.ndarray, labels: np.ndarray) -> np.ndarray:
        """Return the best of three masks for one click, and else the single one.

        `points` are shares of the image's side.
        """
        points = points * self.side
        found = self._decode(key, points[None], labels[None], multimask_output=len(labels) == 1)
        return found.pred_masks[0, 0, found.iou_scores[0, 0].argmax()].numpy()


if __name__ == "__main__":
    logging.set_verbosity_error()
    logging.disable_progress_bar()
    reference = Reference()
    with torch.no_grad(), suppress(EOFError):
        while True:
            name, arguments = pickle.load(sys.stdin.buffer)
            pickle.dump(getattr(reference, name)(*arguments), sys.stdout.buffer)
            sys.stdout.buffer.flush()
