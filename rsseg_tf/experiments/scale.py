"""How far a paper's rows are shrunk to fit a budget. All rows are shrunk alike."""

from typing import Any, NamedTuple

from rsseg_tf.training.recipe import Recipe

RESNETS = ("resnet18", "resnet50", "resnet101")
ON_VGG16 = ("fsn", "segnet", "fcn8s", "fcn32s")
VALIDATIONS, VALIDATED_SHARE = 5, 0.03  # each sees this share of the pixels that are trained on


def _options_of(recipe: Recipe) -> dict[str, Any]:
    from rsseg_tf.models.registry import variant_options

    defaults = {key: option.default for key, option in variant_options(recipe.model).items()}
    return defaults | recipe.model_options


def backbone_of(recipe: Recipe) -> str | None:
    """Return the backbone that a recipe's `pretrained` fills, if it is known to have one."""
    from rsseg_tf.models.backbones.layouts import WITH_WEIGHTS

    options = _options_of(recipe)
    name = "vgg16" if recipe.model in ON_VGG16 else options.get("backbone", options.get("encoder"))
    return name if name in WITH_WEIGHTS else None


def has_larger_resnet(recipe: Recipe, than: str) -> bool:
    """Whether the option `backbone` can be made smaller."""
    return _options_of(recipe).get("backbone") in RESNETS[RESNETS.index(than) + 1 :]


class Scale(NamedTuple):
    """Each value is an upper limit, and None leaves the paper's."""

    backbone: str | None = None
    tile: int | None = None
    batch_size: int | None = None
    steps: int | None = None

    @property
    def slug(self) -> str:
        marks = ("{}", "{}px", "batch{}", "{}steps")
        own = (mark.format(value) for mark, value in zip(marks, self, strict=True) if value)
        return "-".join(own) or "full"

    def overrides(self, recipe: Recipe) -> dict[str, Any]:
        tile = min(recipe.tile, self.tile or recipe.tile)
        batch = min(recipe.batch_size, self.batch_size or recipe.batch_size)
        # The papers' CRF engine and overlaps take several times as long as a short training.
        changes: dict[str, Any] = {
            "tile": tile,
            "batch_size": batch,
            "predict.crf_engine": "numba",
            "predict.overlap": min(recipe.predict.overlap, 0.25),
        }
        if self.backbone and has_larger_resnet(recipe, self.backbone):
            changes["model_options.backbone"] = self.backbone
        if self.steps:
            pixels = max(1, round(VALIDATED_SHARE * self.steps * batch * tile**2))
            changes |= {
                "steps": self.steps,
                "validate_every": min(recipe.validate_every, -(-self.steps // VALIDATIONS)),
                "validation_pixels": min(recipe.validation_pixels, pixels),
            }
        return changes
