"""Reading the YAML files that people write, and checking them against a schema.

Every scalar is read as the text that was typed; the schema then gives it its type. So `007`
stays an id, `no` stays a name and `1e-5` becomes a number.
"""

import io
import re
from collections.abc import Mapping
from typing import Any, TypeVar

from pydantic import BaseModel, ConfigDict, ValidationError, model_validator
from ruamel.yaml import YAML, YAMLError, events

from rsseg_tf.errors import InputError, first_line, unknown
from rsseg_tf.support import limits
from rsseg_tf.support.remote.remote_file import InputPath
from rsseg_tf.support.text_files import read_text

_BARE_COLOUR = re.compile(
    r"^[^#\n]*?(?:\b(?:colou?r|ignore)\s*:\s*\[?|^\s*-|ignore\s*:.*,)\s*(#[0-9A-Fa-f]{6})\b", re.M
)
# What comes along when YAML is copied from a web page or a word processor.
_PASTED = (
    (re.compile(r"^[ -]*\xa0|^[^#\n]*[:,]\xa0", re.M), "has a no-break space; type a plain one"),
    (re.compile(r"^```", re.M), "has a Markdown fence; remove the ``` lines"),
    (
        re.compile(r"^[^#\"'\n]*[-:,\[] *[\u201c\u2018]", re.M),
        'has curly quotes; type plain ones: "',
    ),
)
_CONTROL = re.compile(r"[\x00-\x1f\x85\u2028\u2029]")
_PATH_ADVICE = "write paths with / or in 'single quotes'"
# In place of pydantic's words for these problems, which name Python's types.
_PLAINLY = {
    "dict_type": "input should be a mapping of keys to values",
    "model_type": "input should be a mapping of keys to values",
    "tuple_type": "input should be a list",
    "too_short": "the list should have at least {min_length} item(s)",
    "too_long": "the list should have at most {max_length} item(s)",
}
_NULLS = ("", "~", "null", "Null", "NULL")


class Section(BaseModel):
    """A part of a config file: unknown keys are refused, with the nearest valid one."""

    model_config = ConfigDict(
        extra="forbid", frozen=True, allow_inf_nan=False, protected_namespaces=(), defer_build=True
    )

    @model_validator(mode="before")
    @classmethod
    def _known_keys(cls, data: Any) -> Any:
        for key in data if isinstance(data, Mapping) else ():
            if key not in cls.model_fields:
                raise ValueError(unknown("key", key, cls.model_fields))
        return data


Schema = TypeVar("Schema", bound=BaseModel)


def validate(schema: type[Schema], data: Any, source: object) -> Schema:
    """Return `data` as `schema`, or refuse it with the key at fault."""
    try:
        return schema.model_validate(data)
    except ValidationError as error:
        problem = error.errors()[0]
        where = "".join(f"[{p}]" if isinstance(p, int) else f".{p}" for p in problem["loc"])
        message = problem["msg"].removeprefix("Value error, ")
        if problem["type"] == "missing":
            message = "this key is required"
        elif problem["type"] != "value_error":
            plainly = _PLAINLY.get(problem["type"], "").format_map(problem.get("ctx", {}))
            message = f"{plainly or message[0].lower() + message[1:]}; got {problem['input']!r:.60}"
        key = f"{where.lstrip('.')}: " if where else ""
        raise InputError(f"{source}: {key}{message}") from None


def check_format(data: Mapping[str, Any], newest: int, source: object) -> None:
    """Refuse a file that a later release wrote."""
    if str(data.get("format", 1)) not in map(str, range(1, newest + 1)):
        raise InputError(
            f"{source}: format {data['format']} is not known to this release, which reads up to "
            f"format {newest}; upgrade rsseg_tf"
        )


def read_yaml(path: InputPath) -> dict[str, Any]:
    """Read a mapping of text, lists and mappings."""
    text = read_text(path, limits.CONFIG_BYTES)
    if match := _BARE_COLOUR.search(text):
        line = text.count("\n", 0, match.start(1)) + 1
        raise InputError(
            f'{path}, line {line}: YAML takes {match[1]} for a comment; quote it: "{match[1]}"'
        )
    for pattern, cause in _PASTED:
        if match := pattern.search(text):
            line = text.count("\n", 0, match.start()) + 1
            raise InputError(f"{path}, line {line}: {cause}")
    data = parse_yaml(text, path)
    if not isinstance(data, dict):
        raise InputError(f"{path}: expected YAML with `key: value` lines")
    return data


def parse_yaml(text: str, source: object) -> Any:
    """Parse one YAML document within the limits on size and depth."""
    try:
        return _YamlBuilder(text, source).document()
    except YAMLError as error:
        mark = getattr(error, "problem_mark", None)
        problem = getattr(error, "problem", None) or first_line(error)
        if "escape" in problem or "hexdecimal" in problem:
            problem += f"; {_PATH_ADVICE}"
        elif "alias" in str(getattr(error, "context", "")):
            problem += "; put a pattern that starts with * in quotes"
        elif "'\\t'" in problem:
            problem += "; indent with spaces, not tabs"
        line = f", line {mark.line + 1}" if mark else ""
        raise InputError(f"{source}{line}: not valid YAML ({problem})") from None


class _YamlBuilder:
    """Builds values from the parser's events, counting them as if aliases were expanded."""

    def __init__(self, text: str, source: object) -> None:
        self.events = iter(YAML(typ="base", pure=True).parse(text))
        self.text, self.source, self.count = text, source, 0
        self.anchors: dict[str, tuple[Any, int]] = {}

    def document(self) -> Any:
        documents = [
            self.value(next(self.events), 0)
            for event in self.events
            if isinstance(event, events.DocumentStartEvent)
        ]
        documents = [document for document in documents if document is not None]
        if len(documents) > 1:
            raise InputError(f"{self.source}: holds several YAML documents; keep one")
        return documents[0] if documents else None

    def refuse(self, event: Any, cause: str) -> InputError:
        return InputError(f"{self.source}, line {event.start_mark.line + 1}: {cause}")

    def value(self, event: Any, depth: int) -> Any:
        before = self.count
        value: Any
        if depth > limits.CONFIG_DEPTH:
            raise self.refuse(event, f"nested deeper than the limit of {limits.CONFIG_DEPTH}")
        if isinstance(event, events.AliasEvent):
            if event.anchor not in self.anchors:
                raise self.refuse(event, f"YAML takes *{event.anchor} for an alias; quote it")
            value, size = self.anchors[event.anchor]
            self.count += size
        elif isinstance(event, events.ScalarEvent):
            # No Windows path has the long form of an escape by chance, so that one is meant.
            meant = self.text.count("\\U0000", event.start_mark.index, event.end_mark.index)
            if event.style == '"' and len(_CONTROL.findall(event.value)) > meant:
                raise self.refuse(event, f"\\ in double quotes is an escape; {_PATH_ADVICE}")
            value = None if not event.style and event.value in _NULLS else event.value
        elif isinstance(event, events.SequenceStartEvent):
            value = []
            while not isinstance(item := next(self.events), events.SequenceEndEvent):
                value.append(self.value(item, depth + 1))
        else:
            value = self.mapping(depth)
        self.count += 1
        if self.count > limits.CONFIG_VALUES:
            raise self.refuse(event, f"expands past the limit of {limits.CONFIG_VALUES:,} values")
        if event.anchor and not isinstance(event, events.AliasEvent):
            self.anchors[event.anchor] = (value, self.count - before)
        return value

    def mapping(self, depth: int) -> dict[str, Any]:
        own: dict[str, Any] = {}
        while not isinstance(event := next(self.events), events.MappingEndEvent):
            key = self.value(event, depth + 1)
            if not isinstance(key, str):
                raise self.refuse(event, "a key must be text; quote a path that starts with {")
            if key in own:
                raise self.refuse(event, f"the key '{key}' is given twice")
            own[key] = self.value(next(self.events), depth + 1)
        merged = own.pop("<<", [])
        for parent in merged if isinstance(merged, list) else [merged]:
            if not isinstance(parent, dict):
                raise self.refuse(event, "<< takes a mapping")
            own |= {key: value for key, value in parent.items() if key not in own}
        return own


def dump_yaml(data: Mapping[str, Any]) -> str:
    yaml, sink = YAML(typ="safe", pure=True), io.StringIO()
    yaml.default_flow_style, yaml.width, yaml.allow_unicode = None, 100, True
    yaml.representer.sort_base_mapping_type_on_output = False
    yaml.representer.ignore_aliases = lambda _: True
    yaml.dump(dict(data), sink)
    return sink.getvalue()


def parse_assignments(assignments: list[str]) -> dict[str, Any]:
    """Turn `KEY=VALUE` arguments into a mapping; each value is read as YAML."""
    parsed = {}
    for assignment in assignments:
        key, equals, value = assignment.partition("=")
        if not equals or not key.strip():
            raise InputError(f"--set {assignment}: expected KEY=VALUE")
        parsed[key.strip()] = parse_yaml(value, f"--set {key}")
    return parsed


def with_overrides(data: Mapping[str, Any], overrides: Mapping[str, Any]) -> dict[str, Any]:
    """Return a copy of `data` with dotted keys, such as `optimizer.lr`, set."""
    result = dict(data)
    for dotted, value in overrides.items():
        key, _, rest = dotted.partition(".")
        inner = result.get(key) or {}
        if rest and not isinstance(inner, Mapping):
            raise InputError(f"--set {dotted}: '{key}' has no keys inside it")
        result[key] = with_overrides(inner, {rest: value}) if rest else value
    return result


def flattened(data: Mapping[str, Any]) -> dict[str, Any]:
    """Return nested mappings as one, with dotted keys."""
    flat: dict[str, Any] = {}
    for key, value in data.items():
        if isinstance(value, Mapping):
            flat |= {f"{key}.{inner}": item for inner, item in flattened(value).items()}
        else:
            flat[key] = value
    return flat
