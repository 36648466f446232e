"""A kind of finding."""

from typing import Literal, NamedTuple

Level = Literal["note", "warning", "stop", "error"]


class Code(NamedTuple):
    level: Level
    meaning: str


def group(level: Level, **meanings: str) -> dict[str, Code]:
    return {name.replace("_", "-"): Code(level, text) for name, text in meanings.items()}
