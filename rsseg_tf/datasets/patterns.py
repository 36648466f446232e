"""Paths with `{name}` parts, which pair files across folders."""

import re
import unicodedata
from collections import Counter
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path

from rsseg_tf.support.outputs import as_path, is_address

PLACEHOLDER = re.compile(r"\{(\w+)\}")
SIDECARS = (".aux.xml", ".ovr", ".msk", ".tfw", ".tifw", ".pgw", ".jgw", ".j2w", ".wld", ".prj")


def is_clutter(path: Path) -> bool:
    """Whether a file or folder is one that an operating system or GIS leaves beside images."""
    name = path.name.lower()
    return name.startswith(".") or name in ("__macosx", "thumbs.db") or name.endswith(SIDECARS)


def natural_order(text: str) -> list[str | int]:
    return [int(part) if part.isdecimal() else part for part in re.split(r"(\d+)", text)]


def composed(text: str) -> str:
    """Return text in one Unicode form; macOS stores an accent apart from its letter."""
    return unicodedata.normalize("NFC", text)


def _split(root: Path, pattern: str) -> tuple[Path, tuple[str, ...]]:
    path = as_path(pattern) if is_address(pattern) else Path(pattern.replace("\\", "/"))
    if path.parts[:1] == ("~",):
        path = path.expanduser()
    return (Path(path.anchor), path.parts[1:]) if path.is_absolute() else (root, path.parts)


def _child(folder: Path, name: str) -> Path:
    """Return `folder/name`, or the one entry that differs only in its extension's case."""
    exact = folder / name
    if exact.exists() or not folder.is_dir():
        return exact

    def key(path: Path) -> tuple[str, str]:
        return composed(path.stem), path.suffix.lower()

    alike = [entry for entry in folder.iterdir() if key(entry) == key(exact)]
    return alike[0] if len(alike) == 1 else exact


def resolve(root: Path, pattern: str, values: Mapping[str, str]) -> Path:
    """Return the path with `values` filled in, whether or not it exists."""
    path, parts = _split(root, pattern)
    for part in parts:
        path = _child(path, fill(part, values))
    return path


def fill(pattern: str, values: Mapping[str, str]) -> str:
    return PLACEHOLDER.sub(lambda match: values.get(match[1], match[0]), pattern)


def matches(root: Path, pattern: str) -> list[dict[str, str]]:
    """Return the placeholders' values for each file that matches, in natural order."""
    found = {tuple(values.values()): values for values in _walk(*_split(root, pattern), {})}
    return [found[key] for key in sorted(found, key=lambda key: natural_order("/".join(key)))]


def _walk(path: Path, parts: tuple[str, ...], values: dict[str, str]) -> Iterator[dict[str, str]]:
    if not parts:
        if path.is_file():
            yield values
    elif not PLACEHOLDER.search(part := fill(parts[0], values)):
        yield from _walk(_child(path, part), parts[1:], values)
    elif path.is_dir():
        regex = _regex(composed(part))
        for entry in path.iterdir():
            if not is_clutter(entry) and (match := regex.fullmatch(composed(entry.name))):
                found = {name[1:]: value for name, value in match.groupdict().items()}
                yield from _walk(entry, parts[1:], values | found)


def _regex(part: str) -> re.Pattern[str]:
    suffix = Path(part).suffix if "}" not in Path(part).suffix else ""
    regex, seen = "", set()
    for index, piece in enumerate(PLACEHOLDER.split(part.removesuffix(suffix))):
        if index % 2 == 0:
            regex += re.escape(piece)
        else:
            regex += f"(?P=_{piece})" if piece in seen else f"(?P<_{piece}>.+?)"
            seen.add(piece)
    return re.compile(f"{regex}(?i:{re.escape(suffix)})")


def distinct_names(paths: Sequence[Path]) -> list[str]:
    """Name each file by its stem; where those clash, with as many of its folders as it takes."""
    spellings = [
        [
            "_".join([*path.parts[1:-1][-depth:] * bool(depth), path.stem])
            for depth in range(len(path.parts))
        ]
        for path in paths
    ]
    names = [options[0] for options in spellings]
    twins = Counter(str(path.with_suffix("")).casefold() for path in paths)
    for depth in range(1, max(map(len, spellings))):
        counts = Counter(name.casefold() for name in names)
        names = [
            options[min(depth, len(options) - 1)]
            if counts[name.casefold()] > twins[str(path.with_suffix("")).casefold()]
            else name
            for name, options, path in zip(names, spellings, paths, strict=True)
        ]
    # What is left differs by extension or case only.
    counts, taken, result = Counter(name.casefold() for name in names), set[str](), []
    for name, path in zip(names, paths, strict=True):
        unique = f"{name}_{path.suffix[1:]}" if counts[name.casefold()] > 1 else name
        while unique.casefold() in taken:
            unique += "_"
        taken.add(unique.casefold())
        result.append(unique)
    return result
