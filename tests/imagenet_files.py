"""Weights files in the layout that Keras publishes for ImageNet, holding random values."""

import h5py
import keras
import numpy as np
from keras.src.legacy.saving import legacy_h5_format


def write_weights(path, application, growth=1.0, top=False):
    """Kernels keep the size of their input, times `growth`: VGG16's real ones do not shrink it."""
    network = getattr(keras.applications, application)(weights=None, include_top=top)
    rng = np.random.default_rng(0)
    for weight in network.weights:
        if weight.name == "kernel":
            inputs = 9 if "depthwise" in weight.path else np.prod(weight.shape[:-1])
            values = rng.standard_normal(weight.shape, np.float32)
            weight.assign(values * np.float32(growth * np.sqrt(2 / inputs)))
        elif weight.name == "gamma" and "_3_bn" in weight.path:  # the end of a residual branch
            weight.assign(np.full(weight.shape, 0.2))
    with h5py.File(path, "w") as file:
        legacy_h5_format.save_weights_to_hdf5_group(file, network)
    return path
