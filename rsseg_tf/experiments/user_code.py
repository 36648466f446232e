"""The user's own networks and losses, on their way to a row's process."""

import pickle
from typing import Any

import cloudpickle

from rsseg_tf.errors import InputError, first_line
from rsseg_tf.support.plugin_snapshot import PluginSnapshot
from rsseg_tf.training.recipe import Recipe


def _registries() -> list[dict[str, Any]]:
    from rsseg_tf import losses
    from rsseg_tf.models import registry

    return [registry.REGISTERED, losses.REGISTERED]


class UserCode:
    """What a recipe needs that is not built in. To unpickle it is to register it in that process.

    It is a row's own, as the papers' rows choose their kernels before TensorFlow is loaded.
    """

    def __init__(self, recipe: Recipe, plugins: PluginSnapshot) -> None:
        self._plugins, self._registered = plugins, self.needed_by(recipe)

    @staticmethod
    def needed_by(recipe: Recipe) -> list[dict[str, Any]]:
        pairs = zip((recipe.model, recipe.loss.function), _registries(), strict=True)
        return [{name: known[name]} if name in known else {} for name, known in pairs]

    def __getstate__(self) -> tuple[PluginSnapshot, bytes]:
        try:  # by value for what a notebook or a script defines, and by name for a plugin's
            return self._plugins, cloudpickle.dumps(self._registered)
        except (pickle.PicklingError, TypeError) as error:
            names = " and ".join(name for each in self._registered for name in each)
            raise InputError(
                f"{names}: cannot be sent to a row's process ({first_line(error)}); "
                "define it in a plugin file, or without the variables of your session"
            ) from error

    def __setstate__(self, state: tuple[PluginSnapshot, bytes]) -> None:
        self._plugins = state[0]
        self._plugins.restore()
        self._registered = pickle.loads(state[1])
        for known, own in zip(_registries(), self._registered, strict=True):
            known.update(own)
