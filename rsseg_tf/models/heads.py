"""A network with training heads, which `compile` and `fit` take as they take any other."""

from typing import Any

import keras

# The weight of the output and of each training head in the loss, as each network's paper has it.
HEAD_WEIGHTS = {
    "aspp_decoder": (0.5, 0.5),
    "dual_path": (1.0, 0.4, 0.16),
    "compact_unet": (1.0, 0.4),
    "lite_unet": (1.0, 0.4),
    "dino_unet": (1.0, 0.4),
    "icnet": (1.0, 0.4, 0.4),
    "bisenet": (1.0, 1.0, 1.0),
}
AUXILIARY = 0.4  # the weight of a head that nothing is said of, as in PSPNet


@keras.saving.register_keras_serializable("rsseg_tf")
class MultiHeadModel(keras.Model):
    """A functional model, `MultiHeadModel(image, [logits, *heads])`, that has one array of labels.

    `compile` weighs the heads by `head_weights`, and applies the metrics to the logits alone.
    """

    def __init__(self, *args: Any, **kwargs: Any) -> None:
        super().__init__(*args, **kwargs)
        usual = HEAD_WEIGHTS.get(self.name, ())
        others = (1.0, *[AUXILIARY] * (len(self.outputs) - 1))
        self.head_weights = usual if len(usual) == len(self.outputs) else others

    def compile(
        self,
        optimizer: Any = "rmsprop",
        loss: Any = None,
        loss_weights: Any = None,
        metrics: Any = None,
        **options: Any,
    ) -> None:
        if loss is not None and not keras.tree.is_nested(loss):
            loss, loss_weights = [loss] * len(self.outputs), loss_weights or list(self.head_weights)
        if isinstance(metrics, list | tuple) and not any(map(keras.tree.is_nested, metrics)):
            metrics = [list(metrics), *([] for _ in self.outputs[1:])] if metrics else None
        super().compile(optimizer, loss, loss_weights, metrics, **options)

    def compile_from_config(self, config: dict[str, Any]) -> None:
        self.compile(**keras.saving.deserialize_keras_object(config))
        self.optimizer.build(self.trainable_variables)

    def compute_loss(
        self,
        x: Any = None,
        y: Any = None,
        y_pred: Any = None,
        sample_weight: Any = None,
        training: bool = True,
    ) -> Any:
        return super().compute_loss(x, self._for_each(y), y_pred, sample_weight, training)

    def compute_metrics(self, x: Any, y: Any, y_pred: Any, sample_weight: Any = None) -> Any:
        return super().compute_metrics(x, self._for_each(y), y_pred, sample_weight)

    def _for_each(self, labels: Any) -> Any:
        return labels if keras.tree.is_nested(labels) else [labels] * len(self.outputs)


def head_weights_of(network: keras.Model) -> tuple[float, ...]:
    """Return the usual weight in the loss of each of a network's outputs."""
    return tuple(getattr(network, "head_weights", (1.0,)))
