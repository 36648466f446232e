"""Gradient checkpointing: keep a few activations, and compute the others a second time.

The network is cut into segments. The forward pass keeps only what crosses from one segment to a
later one, and the backward pass replays one segment at a time (Chen et al., 2016). The whole batch
passes at once, so BatchNorm's statistics and the gradients are those of a plain step.
"""

import math
from collections.abc import Callable, Sequence
from itertools import accumulate, pairwise
from typing import Any

import keras
import tensorflow as tf

Node = Any  # one call of a layer in a functional model; Keras does not export its class
Values = dict[int, tf.Tensor]  # by the id of the symbolic tensor


def recomputed_gradients(
    network: keras.Model, images: Any, objective: Callable[[list[tf.Tensor]], tf.Tensor]
) -> tuple[list[tf.Tensor], list[tf.Tensor]]:
    """Return the network's outputs in training, and the gradients of `objective` of them.

    This saves memory only inside a `tf.function` without XLA, which would merge the two passes.
    """
    by_depth = network._nodes_by_depth
    nodes = [n for d in sorted(by_depth, reverse=True) for n in by_depth[d] if not n.is_input]
    # A replay starts from these, so it draws the same dropout and moves no average twice.
    before = {id(v): tf.identity(v.value) for v in network.non_trainable_variables}
    given = dict(zip(map(id, network.inputs), tf.nest.flatten(images), strict=True))
    values, requires_grad = _run(nodes, given), _requiring_gradients(nodes)
    nodes = [node for node in nodes if id(node.outputs[0]) in requires_grad]
    outputs = [values[id(x)] for x in network.outputs]
    with tf.GradientTape() as tape:
        tape.watch(outputs)
        target = objective(outputs)
    pending = dict(zip(map(id, network.outputs), tape.gradient(target, outputs), strict=True))

    found: Values = {}
    latest = list(pending.values())
    for segment in reversed(_segments(nodes, values)):
        made = [id(x) for node in segment for x in node.outputs]
        taken = {id(x): values[id(x)] for node in segment for x in node.input_tensors}
        layers = [node.operation for node in segment if isinstance(node.operation, keras.Layer)]
        weights = {id(w): w.value for layer in layers for w in layer.trainable_variables}
        # Waiting for the later segment keeps the replay from running early, or being merged away.
        with tf.control_dependencies(latest):
            inputs = {key: tf.identity(x) for key, x in taken.items() if key not in made}
        for variable in (v for layer in layers for v in layer.non_trainable_variables):
            variable.assign(before[id(variable)])
        sources = {key: x for key, x in inputs.items() if key in requires_grad} | weights
        with tf.GradientTape() as tape:
            tape.watch(sources)
            replayed = _run(segment, inputs)
        ends = [key for key in made if key in pending]
        gradients = tape.gradient(
            [replayed[key] for key in ends], sources, [pending.pop(key) for key in ends]
        )
        gradients = {key: x for key, x in gradients.items() if x is not None}
        for key, gradient in gradients.items():
            sums = found if key in weights else pending
            sums[key] = sums[key] + gradient if key in sums else gradient
        latest = list(gradients.values()) or latest
    return outputs, [found.get(id(weight)) for weight in network.trainable_variables]


def _requiring_gradients(nodes: Sequence[Node]) -> set[int]:
    """Return the tensors that depend on a trainable weight. A frozen encoder's need no replay."""
    requires_grad: set[int] = set()
    for node in nodes:
        trains = getattr(node.operation, "trainable_variables", ())
        if trains or any(id(x) in requires_grad for x in node.input_tensors):
            requires_grad.update(map(id, node.outputs))
    return requires_grad


def _run(nodes: Sequence[Node], inputs: Values) -> Values:
    values = dict(inputs)
    for node in nodes:
        arguments, options = node.arguments.fill_in(values)
        if getattr(node.operation, "_call_has_training_arg", False):
            options = options | {"training": True}
        results = keras.tree.flatten(node.operation(*arguments, **options))
        values.update(zip(map(id, node.outputs), results, strict=True))
    return values


def _segments(nodes: Sequence[Node], values: Values) -> list[Sequence[Node]]:
    """Cut so that the kept activations and the largest segment together are smallest."""
    last_use = {id(x): index for index, node in enumerate(nodes) for x in node.input_tensors}
    made = [
        [(last_use.get(id(x), 0), _size(values[id(x)])) for x in node.outputs] for node in nodes
    ]
    sizes = [sum(size for _, size in outputs) for outputs in made]
    start_of = [0, *accumulate(sizes)]

    def cheapest(limit: float) -> tuple[float, list[int]]:
        """Return the peak and the cuts that keep least, with no segment above `limit`."""
        best = [(0.0, 0.0, [0])]  # for each number of nodes: what is kept, the peak, the cuts
        for end in range(1, len(nodes) + 1):
            leaving, options = 0, []
            for start in reversed(range(end)):
                if (inside := start_of[end] - start_of[start]) > limit:
                    break
                leaving += sum(size for use, size in made[start] if use >= end)
                kept, peak, cuts = best[start]
                options.append((kept + leaving, max(peak, kept + inside), cuts))
            kept, peak, cuts = min(options)
            best.append((kept, peak, [*cuts, end]))
        return best[-1][1:]

    _, cuts = min(cheapest(max(*sizes, sum(sizes) / n)) for n in (3, 4, 6, 8, 12, 16))
    return [nodes[start:end] for start, end in pairwise(cuts)]


def _size(x: tf.Tensor) -> int:
    """Return the bytes for one tile."""
    return math.prod(side or 1 for side in x.shape[1:]) * x.dtype.size
