"""Running scripts in the real QGIS, without a screen.

RSSEG_TF_TEST_QGIS names a Python that has QGIS, such as `bin/python` of an environment from
`micromamba create -c conda-forge qgis`. The default is the system's, for Debian's python3-qgis.
"""

import json
import os
import subprocess
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from functools import cache
from pathlib import Path

import pytest

VARIABLE = "RSSEG_TF_TEST_QGIS"
START = """
import json, os, sys
from qgis.core import QgsApplication
app = QgsApplication([], False)
app.initQgis()
def say(value):
    print(json.dumps(value), flush=True)
"""
END = "\nos._exit(0)"  # QGIS may crash while Python clears up its objects


def _python() -> Path:
    return Path(os.environ.get(VARIABLE, "/usr/bin/python3"))


def _environment(home: str) -> dict[str, str]:
    """None of our own variables, and those that activating a conda environment would set."""
    own = {"QT_QPA_PLATFORM": "offscreen", "HOME": home, "XDG_RUNTIME_DIR": home, "LANG": "C.UTF-8"}
    if not ((prefix := _python().parents[1]) / "conda-meta").is_dir():
        return own
    folders = {
        "QGIS_PREFIX_PATH": "",
        "PYTHONPATH": "share/qgis/python",
        "PROJ_DATA": "share/proj",
        "GDAL_DATA": "share/gdal",
    }
    return own | {name: str(prefix / folder) for name, folder in folders.items()}


@cache
def _has_qgis() -> bool:
    if not os.access(_python(), os.X_OK):
        return False
    with tempfile.TemporaryDirectory() as home:
        command = [_python(), "-c", "import qgis"]
        return subprocess.run(command, env=_environment(home)).returncode == 0


@contextmanager
def running_qgis(script: str, *arguments: object) -> Iterator[subprocess.Popen[str]]:
    """Start a script, with pipes to its input and output. It has `sys.argv` and `say(value)`."""
    if not _has_qgis():
        if VARIABLE in os.environ:
            pytest.fail(f"{VARIABLE} is {_python()}, which cannot import qgis")
        pytest.skip(f"needs QGIS's Python bindings; {VARIABLE} names a Python that has them")
    command = [_python(), "-c", START + script + END, *map(str, arguments)]
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "text": True}
    with (
        tempfile.TemporaryDirectory() as home,
        subprocess.Popen(command, env=_environment(home), **pipes) as process,
    ):
        try:
            yield process
        finally:
            process.kill()


def in_qgis(script: str, *arguments: object):
    """Run a script to its end, and return the one value that it gave to `say`."""
    with running_qgis(script, *arguments) as process:
        return json.loads(process.communicate(timeout=120)[0])
