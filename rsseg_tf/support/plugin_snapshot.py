"""The plugins of this process, for another process whose machine may not have their files."""

import atexit
import shutil
import sys
import threading
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from tempfile import mkdtemp

from rsseg_tf.support.plugins import load_plugins, loaded_plugins

_restored: list["PluginSnapshot"] = []  # the last one
_guard = threading.Lock()  # a Dask worker may run several tasks at once


@dataclass(frozen=True)
class SourceFile:
    module: str
    root: Path  # the folder that it is imported from
    path: Path
    content: bytes

    @property
    def is_here(self) -> bool:
        return self.path.is_file() and self.path.read_bytes() == self.content


@dataclass(frozen=True)
class PluginSnapshot:
    """The text of each plugin, and of the modules that it has imported from beside it."""

    plugins: tuple[str, ...]
    files: tuple[SourceFile, ...]

    @classmethod
    def take(cls) -> "PluginSnapshot":
        loaded, files = loaded_plugins(), list(_source_files()) if loaded_plugins() else []
        own = [file for file in files if {file.module, str(file.path)} & {*loaded}]
        # An installed plugin has every other package beside it.
        roots = {file.root for file in own if not file.root.name.endswith("-packages")}
        kept = (file for file in files if file.root in roots or file in own)
        found = {name for file in own for name in (file.module, str(file.path))}
        return cls(
            tuple(name for name in loaded if name in found),
            tuple(SourceFile(f.module, f.root, f.path, f.path.read_bytes()) for f in kept),
        )

    def restore(self) -> None:
        """Load the plugins from their files if those are the same here, and else from a copy."""
        with _guard:
            if not self.plugins or _restored == [self]:
                return
            is_later = bool(_restored)  # a long-lived worker has imported an earlier version
            if not is_later and all(file.is_here for file in self.files):
                sys.path += {str(file.root) for file in self.files} - {*sys.path}
                load_plugins(self.plugins)
            else:
                self._load_copy()
            _restored[:] = [self]

    def _load_copy(self) -> None:
        folder, copies = Path(mkdtemp(prefix="rsseg-tf-plugins-")), {}
        atexit.register(shutil.rmtree, folder, ignore_errors=True)
        for file in self.files:
            copy = copies[str(file.path)] = folder / file.path.relative_to(file.root)
            copy.parent.mkdir(parents=True, exist_ok=True)
            copy.write_bytes(file.content)
            sys.modules.pop(file.module, None)
        sys.path.insert(0, str(folder))
        load_plugins(copies.get(name, name) for name in self.plugins)


def _source_files() -> Iterator[SourceFile]:
    """Yield the imported .py files but this package's, as yet without their content."""
    for name, module in list(sys.modules.items()):
        file = str(getattr(module, "__dict__", {}).get("__file__"))
        if file.endswith(".py") and name.split(".")[0] not in ("rsseg_tf", "__main__"):
            path = Path(file)
            depth = name.count(".") + (path.name == "__init__.py")
            if depth < len(path.parents) and path.is_file():
                yield SourceFile(name, path.resolve().parents[depth], path.resolve(), b"")
