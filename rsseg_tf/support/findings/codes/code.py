"""A kind of finding."""

from typing import Literal, NamedTuple

Level = Literal["note", "warning", "stop"]


class Code(NamedTuple):
    level: Level
    meaning: str
    can_silence: bool = True


def group(level: Level | Literal["error"], **meanings: str) -> dict[str, Code]:
    """An "error" is a stop that cannot be silenced."""
    return {
        name.replace("_", "-"): Code("stop", text, False) if level == "error" else Code(level, text)
        for name, text in meanings.items()
    }
