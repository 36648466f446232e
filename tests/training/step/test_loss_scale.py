"""An overflow on one device must make every device skip the step."""

import json
import subprocess
import sys

import numpy as np

# A process can have only one mirrored strategy, and must ask for its devices first.
PROGRAM = """
import json, keras, numpy as np, tensorflow as tf
cpu = tf.config.list_physical_devices("CPU")[0]
tf.config.set_logical_device_configuration(cpu, [tf.config.LogicalDeviceConfiguration()] * 2)
from rsseg_tf import load_recipe
from rsseg_tf.training.step.losses import StepLoss
from rsseg_tf.training.step.train_step import TrainStep, precision_policy

strategy = tf.distribute.MirroredStrategy(["CPU:0", "CPU:1"])
recipe = load_recipe("subpixel_spp", {"precision": "mixed_float16"})
with precision_policy(recipe), strategy.scope():
    image = keras.Input((4, 4, 1))
    logits = keras.layers.Conv2D(2, 1, kernel_initializer="zeros")(image)
    network = keras.Model(image, keras.layers.Activation("linear", dtype="float32")(logits))
    step = TrainStep(strategy, network, lambda x: x, StepLoss([1], [1], np.ones(2)), recipe)
states = []
for sizes in ((1.0, 1000.0), (1000.0, 1.0), (1.0, 1.0)):
    batch = strategy.experimental_distribute_values_from_function(
        lambda replica: (
            tf.fill((1, 4, 4, 1), sizes[replica.replica_id_in_sync_group]),
            tf.zeros((1, 4, 4), tf.uint8),
        )
    )
    step(batch, 0.1)
    states.append([
        [float(copy.numpy().flat[0]) for copy in strategy.experimental_local_results(v.value)]
        for v in (network.weights[0], step.optimizer.dynamic_scale)
    ])
print(json.dumps(states))
"""


def test_devices_skip_a_step_together_and_keep_one_scale():
    done = subprocess.run([sys.executable, "-c", PROGRAM], capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    kernels, scales = np.swapaxes(json.loads(done.stdout), 0, 1)
    np.testing.assert_allclose(kernels, [[0, 0], [0, 0], [0.05, 0.05]], rtol=1e-3)
    np.testing.assert_array_equal(scales, [[2**14] * 2, [2**13] * 2, [2**13] * 2])
