"""Calling `peer_sam.py` in the Python that has PyTorch."""

import pickle
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from subprocess import PIPE, Popen
from typing import Any

import rsseg_tf
from rsseg_tf.published.catalogue import SAM

Peer = Callable[..., Any]  # takes the name of a method of `Reference`, and its arguments


@contextmanager
def peer_sam(python: Path, *settings: object) -> Iterator[Peer]:
    """`settings` are those of `Reference.load`, after the weights."""
    script, weights = Path(__file__).with_name("peer_sam.py"), rsseg_tf.weights([SAM])[0].path
    with Popen([python, "-I", script], stdin=PIPE, stdout=PIPE) as process:

        def call(name: str, *arguments: object) -> Any:
            assert process.stdin and process.stdout
            pickle.dump((name, arguments), process.stdin)
            process.stdin.flush()
            return pickle.load(process.stdout)

        assert weights
        call("load", str(weights.parent), *settings)
        yield call
