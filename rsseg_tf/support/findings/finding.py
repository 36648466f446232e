"""A finding, and the log that a command keeps of them."""

from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any

from rsseg_tf.errors import InputError, unknown, without_secrets
from rsseg_tf.support.findings.codes import CODES, Level


class Finding(str):
    """A message with the cause and the way out, which also knows its code and its scenes."""

    code: str
    scenes: tuple[str, ...]

    def __new__(cls, code: str, message: str, scenes: Iterable[str] = ()) -> "Finding":
        finding = super().__new__(cls, message)
        finding.code, finding.scenes = code, tuple(dict.fromkeys(scenes))
        return finding

    def __getnewargs__(self) -> tuple[Any, ...]:
        return self.code, str(self), self.scenes

    @property
    def level(self) -> Level:
        return CODES[self.code].level

    @property
    def line(self) -> str:
        is_plain = self.level == "note" or "warning: " in self
        return f"{'' if is_plain else f'{self.level}: '}{self} [{self.code}]"

    def as_data(self) -> dict[str, Any]:
        own = {"code": self.code, "level": self.level, "message": without_secrets(str(self))}
        return own | {"scenes": list(self.scenes)}


def about(scene_id: str, lines: Iterable[str]) -> list[str]:
    """Give the findings among some notes their scene."""
    return [
        Finding(own.code, own, own.scenes or [scene_id]) if isinstance(own, Finding) else own
        for own in lines
    ]


class Log:
    """The findings of one command, each once. Those with a `silenced` code are dropped."""

    def __init__(self, silenced: Iterable[str] = ()) -> None:
        self.silenced = set[str]()
        self.findings: list[Finding] = []
        self._seen = set[str]()
        self.silence(silenced)

    def silence(self, codes: Iterable[str], source: object = "--silence") -> None:
        for code in [codes] if isinstance(codes, str) else codes:
            if code not in CODES:
                raise InputError(f"{source}: {unknown('finding', code, CODES)}")
            if CODES[code].level == "error":
                raise InputError(f"{source}: '{code}' is an error, which cannot be silenced")
            self.silenced.add(code)

    def is_new(self, finding: Finding) -> bool:
        if finding.code in self.silenced or finding in self._seen:
            return False
        self._seen.add(finding)
        return True

    def as_data(self) -> list[dict[str, Any]]:
        return [finding.as_data() for finding in self.findings]


_LOG = ContextVar[Log | None]("findings", default=None)


def current_log() -> Log | None:
    return _LOG.get()


@contextmanager
def keeping_findings(silence: Sequence[str] = ()) -> Iterator[Log]:
    """Log the findings that are noted in the block, also on the threads of `ordered_map`."""
    log, outer = Log(silence), _LOG.get()
    log.silenced |= outer.silenced if outer else set()
    token = _LOG.set(log)
    try:
        yield log
    finally:
        _LOG.reset(token)
