"""Whether the papers' CRF engine, an optional extra, is installed."""

from importlib.util import find_spec

from rsseg_tf.errors import InputError

HOW_TO_GET = "install the `crf` extra (pip install pydensecrf2; it needs a C++ compiler)"


def has_pydensecrf() -> bool:
    return find_spec("pydensecrf") is not None


def require_pydensecrf(other_engine: str = "--crf-engine numba") -> None:
    """`other_engine` is how the calling program's user asks for the built-in engine."""
    if not has_pydensecrf():
        raise InputError(f"pydensecrf is not installed: {HOW_TO_GET}, or use {other_engine}")
