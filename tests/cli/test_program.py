import json
import struct
import sys

import pytest

from rsseg_tf.cli import COMMANDS
from tests.support import ROOT, finish, noise, start, write, write_dataset


@pytest.mark.parametrize("name", COMMANDS)
def test_every_option_is_in_the_manual(name, cli):
    status, output, _ = cli(name, "--help")
    manual = (ROOT / "docs/commands.md").read_text(encoding="utf-8")
    flags = {word.rstrip(",.") for word in output.split() if word.startswith("--")} - {"--help"}
    assert status == 0 and f"rsseg-tf {name}" in manual
    assert not [flag for flag in flags if flag not in manual]


def test_the_light_parts_do_not_import_tensorflow():
    code = (
        "import importlib, pkgutil, sys\n"
        "for part in ('raster', 'datasets', 'crf', 'evaluation', 'drafting', 'cli'):\n"
        "    package = importlib.import_module('rsseg_tf.' + part)\n"
        "    for module in pkgutil.iter_modules(package.__path__, package.__name__ + '.'):\n"
        "        importlib.import_module(module.name)\n"
        "sys.exit('tensorflow' in sys.modules)"
    )
    assert finish(start(program=[sys.executable, "-c", code], fresh=True)) == (0, "")


def test_models(cli):
    output = cli("models", "fsn")[1]
    assert "17.93 M" in output and "18.0 M (Pan)" in output


def tiff_header(width, height, bands=1):
    """Return a TIFF of some 130 bytes that claims one compressed strip of any size."""
    tags = {
        256: width,
        257: height,
        258: 8,
        259: 8,
        262: 1,
        273: 8,
        277: bands,
        278: height,
        279: 4,
    }
    entries = b"".join(struct.pack("<HHII", tag, 4, 1, value) for tag, value in tags.items())
    return b"II*\0" + struct.pack("<IIH", 12, 0, len(tags)) + entries + bytes(4)


BOMB = "a0: &a0 [x, x, x, x, x, x, x, x, x]\n" + "".join(
    f"a{n}: &a{n} [{', '.join([f'*a{n - 1}'] * 9)}]\n" for n in range(1, 12)
)
PAST_A_LIMIT = {
    "side": ("a.tif", tiff_header(2_000_000, 10)),
    "pixels": ("a.tif", tiff_header(900_000, 900_000)),
    "labelled pixels": (
        "a.tif",
        b'<VRTDataset rasterXSize="100000" rasterYSize="100000">'
        b'<VRTRasterBand dataType="Byte"/></VRTDataset>',
    ),
    "density": ("a.tif", tiff_header(100_000, 100_000)),
    "bands": ("a.tif", tiff_header(10, 10, 5000)),
    "block": ("a.tif", tiff_header(40_000, 2000, 16)),
    "aliases": ("dataset.yaml", BOMB.encode()),
    "depth": ("dataset.yaml", b"a: " + b"[" * 100_000),
    "size": ("dataset.yaml", b"# " + b"x" * 5_000_000),
    "classes": (
        "dataset.yaml",
        json.dumps(
            {"bands": ["a"], "classes": list(range(300)), "scenes": [{"image": "a.tif"}]}
        ).encode(),
    ),
}


ONE_AFTER_THE_OTHER = """
import contextlib, io, json, resource, sys
resource.setrlimit(resource.RLIMIT_AS, (2 << 30, 2 << 30))
from rsseg_tf.cli import main
for arguments in json.loads(sys.argv[1]):
    try:
        with contextlib.redirect_stderr(errors := io.StringIO()):
            main(arguments)
    except SystemExit as stop:
        print(json.dumps([stop.code, errors.getvalue()]), file=sys.stderr)
"""


@pytest.fixture(scope="module")
def refusals(tmp_path_factory):
    """The status and the errors of each command on each input, from one process of 2 GB."""
    calls = {}
    for limit, (name, content) in PAST_A_LIMIT.items():
        folder, scenes = tmp_path_factory.mktemp("a"), [{"image": "a.tif", "label": "a.tif"}]
        write(folder / "a.tif", noise(1))
        file = write_dataset(folder, bands=["a"], classes=["x", "y"], scenes=scenes)
        (folder / name).write_bytes(content)
        calls[limit, "inspect"] = ["inspect", str(file)]
        calls[limit, "train"] = ["train", str(file), "--out", str(folder / "run")]
    program = [sys.executable, "-c", ONE_AFTER_THE_OTHER]
    status, lines = finish(start(json.dumps(list(calls.values())), program=program, fresh=True))
    assert status == 0, lines
    return dict(zip(calls, map(json.loads, lines.splitlines()), strict=True))


@pytest.mark.parametrize("command", ["inspect", "train"])
@pytest.mark.parametrize("limit", PAST_A_LIMIT)
def test_input_past_a_limit_is_refused_within_2_gb(limit, command, refusals):
    name, (status, errors) = PAST_A_LIMIT[limit][0], refusals[limit, command]
    assert status == 2 and name in errors and len(errors.splitlines()) <= 2, errors
    assert "limit" in errors or "at most 255" in errors


def test_a_small_job_imports_only_what_it_uses(scored, tmp_path):
    label = tmp_path / "l/0.tif"
    for arguments, unused in (
        (["--help"], {"typer", "numpy"}),
        (
            ["evaluate", label, label, "--classes", scored],
            {"scipy", "pandas", "skimage", "pyogrio"},
        ),
    ):
        code = (
            "import sys; from rsseg_tf.cli import main\n"
            "try: main()\n"
            f"except SystemExit as end: exit(end.code or [*{unused} & {{*sys.modules}}] or 0)"
        )
        status, errors = finish(start(*arguments, program=[sys.executable, "-c", code], fresh=True))
        assert status == 0, errors
