"""Writing measured tables into a page of the manual, each between its two marks."""

import platform
import re
from importlib.metadata import version
from pathlib import Path

from rsseg_tf.errors import InputError
from rsseg_tf.support.kernels import processor_has
from rsseg_tf.support.outputs import write_text
from rsseg_tf.support.parallel import usable_cores

PAGE = Path(__file__).parents[1] / "docs/performance.md"
_FEATURES = {"avx2": "AVX2", "avx512f": "AVX-512", "avx512_vnni": "VNNI", "avx512_bf16": "bfloat16"}
_PACKAGES = {
    "tensorflow": "TensorFlow",
    "keras": "Keras",
    "onnxruntime": "ONNX Runtime",
    "rasterio": "rasterio",
}


def machine() -> str:
    """Describe the processor and the software. Linux."""
    facts = dict(re.findall(r"(?m)^(.+?)\s*: (.*)", Path("/proc/cpuinfo").read_text()))
    has, lacks = (
        [n for key, n in _FEATURES.items() if processor_has(key) == own] for own in (True, False)
    )
    processor = f"{facts.get('model name', platform.machine())} (family {facts.get('cpu family')})"
    software = ", ".join(f"{name} {version(key)}" for key, name in _PACKAGES.items())
    return (
        f"The machine has {usable_cores()} cores of an {processor}, with {', '.join(has) or 'none'}"
        f"{' and without ' + ', '.join(lacks) if lacks else ''}.\n"
        f"The software is Python {platform.python_version()}, {software}."
    )


def write_section(name: str, text: str, page: Path = PAGE) -> None:
    marks = re.compile(rf"(?s)(<!-- {name} -->\n).*?(<!-- end -->)")
    new, count = marks.subn(lambda m: f"{m[1]}\n{text}\n\n{m[2]}", page.read_text("utf-8"))
    if count != 1:
        raise InputError(f"{page}: needs one place for '{name}', and has {count}")
    write_text(page, new)
