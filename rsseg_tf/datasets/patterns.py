"""Paths with `{name}` parts, which pair files across folders."""

import re
import unicodedata
from collections import Counter, defaultdict
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from pathlib import Path

from rsseg_tf.errors import InputError
from rsseg_tf.support.remote.remote_file import InputPath, RemoteFile, query_marks
from rsseg_tf.support.remote.replies import RemoteError
from rsseg_tf.support.url import Url, is_url

# How a pattern spells the two characters that would otherwise open a name or end a folder.
_LITERAL = {"{{}": "{", "{\\}": "\\"}
_TOKEN = re.compile(r"(\{\w+\}|\{[{\\]\})")
SIDECARS = (".aux.xml", ".ovr", ".msk", ".tfw", ".tifw", ".pgw", ".jgw", ".j2w", ".wld", ".prj")


def is_system_file(path: InputPath) -> bool:
    """Whether a file or folder is one that an operating system or GIS leaves beside images."""
    name = path.name.lower()
    return name.startswith(".") or name in ("__macosx", "thumbs.db") or name.endswith(SIDECARS)


def natural_order(text: str) -> list[str | int]:
    return [int(part) if part.isdecimal() else part for part in re.split(r"(\d+)", text)]


def composed(text: str) -> str:
    """Return text in one Unicode form; macOS stores an accent apart from its letter."""
    return unicodedata.normalize("NFC", text)


def as_id(name: str) -> str:
    """Return a file's name as text that any table or figure can show."""
    return re.sub(r"[\x00-\x1f\ud800-\udfff]", "_", name)


def placeholders(pattern: str) -> set[str]:
    return {token[1:-1] for token in _TOKEN.findall(pattern) if token not in _LITERAL}


def escaped(text: str) -> str:
    """Return the pattern that stands for just this path."""
    return re.sub(r"\{(?=\w+\}|[{\\]\})|\\", lambda match: f"{{{match[0]}}}", text)


def _split(root: InputPath, pattern: str) -> tuple[InputPath, tuple[str, ...]]:
    if is_url(pattern):
        url = Url.parse(pattern)
        return RemoteFile(replace(url, path="")), Path(url.plain_path).parts
    path = Path(re.sub(r"(\{\\\})|\\", lambda match: match[1] or "/", pattern))
    if path.parts[:1] == ("~",):
        path = path.expanduser()
    return (Path(path.anchor), path.parts[1:]) if path.is_absolute() else (root, path.parts)


def _child(folder: InputPath, name: str) -> InputPath:
    """Return `folder/name`, or the one entry that differs only in its extension's case."""
    exact = folder / name
    if isinstance(folder, RemoteFile) or exact.exists() or not folder.is_dir():
        return exact

    def key(path: InputPath) -> tuple[str, str]:
        return composed(path.stem), path.suffix.lower()

    alike = [entry for entry in folder.iterdir() if key(entry) == key(exact)]
    return alike[0] if len(alike) == 1 else exact


def resolve(root: InputPath, pattern: str, values: Mapping[str, str]) -> InputPath:
    """Return the path with `values` filled in, whether or not it exists."""
    if is_url(pattern):
        spelt = {name: Url.parse(pattern).quoted(value) for name, value in values.items()}
        return RemoteFile(Url.parse(fill(pattern, spelt)))
    path, parts = _split(root, pattern)
    for part in parts:
        path = _child(path, fill(part, values))
    return path


def fill(pattern: str, values: Mapping[str, str]) -> str:
    return _TOKEN.sub(lambda m: _LITERAL.get(m[0]) or values.get(m[0][1:-1], m[0]), pattern)


def matches(root: InputPath, pattern: str, ids: Sequence[str] = ()) -> list[dict[str, str]]:
    """Return the placeholders' values for each file that matches, in natural order.

    On a server that lists no folders, a lone placeholder takes the `ids` that have a file.
    """
    try:
        matching = list(_walk(*_split(root, pattern), {}))
    except RemoteError as error:
        (name, *more), has_wildcards = placeholders(pattern), re.search(r"[*?[]", "".join(ids))
        if more or has_wildcards or not ids or not 400 <= error.status < 500:
            raise InputError(
                f"{error}. '{pattern}' needs a list of that folder; name each scene instead"
            ) from None
        matching = [{name: own} for own in ids if resolve(root, pattern, {name: own}).is_file()]
    found = {tuple(values.values()): values for values in matching}
    return [found[key] for key in sorted(found, key=lambda key: natural_order("/".join(key)))]


def _walk(
    path: InputPath, parts: tuple[str, ...], values: dict[str, str]
) -> Iterator[dict[str, str]]:
    if not parts:
        if path.is_file():
            yield values
    elif placeholders(parts[0]) <= set(values):
        yield from _walk(_child(path, fill(parts[0], values)), parts[1:], values)
    elif isinstance(path, RemoteFile) or path.is_dir():
        regex = _regex(composed(parts[0]), values)
        for entry in path.iterdir():
            match = not is_system_file(entry) and regex.fullmatch(composed(entry.name))
            if match and (len(parts) == 1 or entry.is_dir()):
                found = {name[1:]: value for name, value in match.groupdict().items()}
                yield from _walk(entry, parts[1:], values | found)


def _regex(part: str, values: Mapping[str, str]) -> re.Pattern[str]:
    suffix = Path(part).suffix if "}" not in Path(part).suffix else ""
    regex, seen = "", set()
    for piece in _TOKEN.split(part.removesuffix(suffix)):
        if not (names := placeholders(piece) - set(values)):
            regex += re.escape(fill(piece, values))
        else:
            name = names.pop()
            regex += f"(?P=_{name})" if name in seen else f"(?P<_{name}>.+?)"
            seen.add(name)
    return re.compile(f"{regex}(?i:{re.escape(suffix)})", re.DOTALL)


def distinct_names(paths: Sequence[InputPath]) -> list[str]:
    """Name each file by its stem; where those clash, with as many of its folders as it takes."""
    spellings = [
        [
            as_id("_".join([*(path.parts[1:-1][-depth:] if depth else ()), path.stem]))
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
    alike: dict[str, list[int]] = defaultdict(list)
    for index, path in enumerate(paths):
        alike[str(path)].append(index)
    for indices in (own for own in alike.values() if len(own) > 1):
        for index, mark in zip(indices, query_marks([paths[i] for i in indices]), strict=False):
            names[index] += f"_{mark}"
    # What is left differs by extension or case only.
    counts, taken, result = Counter(name.casefold() for name in names), set[str](), []
    for name, path in zip(names, paths, strict=True):
        unique = f"{name}_{path.suffix[1:]}" if counts[name.casefold()] > 1 else name
        while unique.casefold() in taken:
            unique += "_"
        taken.add(unique.casefold())
        result.append(unique)
    return result
