"""Plugins: the user's own Python, which only `--plugin` or their own import loads."""

import re
import sys
import threading
import traceback
from collections.abc import Container, Iterable
from importlib import import_module
from importlib.util import module_from_spec, spec_from_file_location
from pathlib import Path

from rsseg_tf.errors import InputError, first_line
from rsseg_tf.support.outputs import StrPath, as_path
from rsseg_tf.support.startup import load_tensorflow

_loaded: dict[str, bytes | None] = {}  # a file with its content, or a module's name
_guard = threading.RLock()  # a Dask worker may run several tasks at once


def load_plugins(sources: Iterable[StrPath] | None) -> None:
    """Run each .py file, unless it has run as it is now, and import each module."""
    for source in map(str, sources or ()):
        is_file = not all(map(str.isidentifier, source.split("."))) or source.endswith(".py")
        if is_file and not (source.endswith(".py") and as_path(source).is_file()):
            raise InputError(f"--plugin {source}: expected a local .py file, or a module's name")
        load_tensorflow()
        try:
            with _guard:
                _run(as_path(source).resolve()) if is_file else _import(source)
        except Exception as error:  # the user's code may fail in any way
            raise InputError(f"--plugin {source}: {_cause(error)}") from error


def loaded_plugins() -> tuple[str, ...]:
    """Return what another process must pass to `load_plugins` to know what this one does."""
    return tuple(_loaded)


def remember_module_of(thing: object) -> None:
    """Count the module that defines `thing` as a plugin. A script or a notebook cannot be one."""
    _remember(str(getattr(thing, "__module__", "__main__")))


def _remember(name: str) -> None:
    """A file of its own goes by its path, as another process may not find it by its name."""
    file = getattr(sys.modules.get(name), "__file__", None)
    if file and name != "__main__":
        is_alone = "." not in name and Path(file).name != "__init__.py"
        _loaded.setdefault(str(Path(file).resolve()) if is_alone else name, None)


def check_name(kind: str, name: object, built_in: Container[str]) -> None:
    """Refuse a name to register that is taken, or could not be that of a folder."""
    if not isinstance(name, str) or not re.fullmatch(r"\w[\w.+-]*", name):
        raise InputError(f'give the {kind} a name of one word, as in @register("mine")')
    if name in built_in:
        raise InputError(f"'{name}' is a built-in {kind}; register yours under another name")


def _import(name: str) -> None:
    _search_too(Path.cwd())
    import_module(name)
    _remember(name)


def _run(path: Path) -> None:
    if _loaded.get(str(path)) == (content := path.read_bytes()):
        return
    name = path.stem
    while name in sys.modules and _file_of(name) != path:
        name += "_"
    spec = spec_from_file_location(name, path)
    assert spec is not None
    _search_too(path.parent)
    sys.modules[name] = module = module_from_spec(spec)
    # From its text, as cached bytecode misses a change of the same length within a second.
    exec(compile(content, path, "exec"), vars(module))
    _loaded[str(path)] = content


def _file_of(module: str) -> Path | None:
    file = getattr(sys.modules[module], "__file__", None)
    return Path(file).resolve() if file else None


def _search_too(folder: Path) -> None:
    """A plugin may import the files beside it, as a script may."""
    if str(folder) not in sys.path:
        sys.path.append(str(folder))


def _cause(error: Exception) -> str:
    frames = traceback.extract_tb(error.__traceback__)
    lines = [f"{Path(f.filename).name}, line {f.lineno}: " for f in frames if f.name == "<module>"]
    kind = "" if isinstance(error, InputError) else f"{type(error).__name__}: "
    return f"{''.join(lines[:1])}{kind}{first_line(error)}"
