"""Finding the devices, and proving that one can train."""

from rsseg_tf.support.startup import load_tensorflow, muted_stderr


def list_devices() -> dict[str, str]:
    """Return the type, "CPU" or "GPU", of each device by its name."""
    load_tensorflow()
    import tensorflow as tf

    with muted_stderr():
        return {device.name: device.device_type for device in tf.config.list_logical_devices()}


def train_one_step(device: str) -> None:
    """Take a gradient step through a convolution on `device`; fail unless the loss falls."""
    import tensorflow as tf

    with tf.device(device):
        x, kernel = (
            tf.random.stateless_normal((2, 32, 32, 4), (0, 0)),
            tf.Variable(tf.ones((3, 3, 4, 8))),
        )
        with tf.GradientTape() as tape:
            before = tf.reduce_mean(tf.nn.conv2d(x, kernel, 1, "SAME") ** 2)
        kernel.assign_sub(0.5 * tape.gradient(before, kernel))
        after = tf.nn.conv2d(x, kernel, 1, "SAME")
    if not after.device.endswith(device) or not tf.reduce_mean(after**2) < before:
        raise RuntimeError("the step ran elsewhere, or did not lower the loss")
