"""A finding, and the log that a command keeps of them."""

from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass, replace
from typing import Any

from rsseg_tf.errors import InputError, listing, unknown, without_secrets
from rsseg_tf.support.findings.codes import CODES, Level


@dataclass(frozen=True)
class Finding:
    """What a check found or a reader guessed. The `message` gives the cause and the way out."""

    code: str
    message: str
    scenes: Sequence[str] = ()
    file: object = None  # that it is about: a path, a URL, or the text that names several
    silenced: bool = False  # a stop that the user has answered

    def __post_init__(self) -> None:
        object.__setattr__(self, "scenes", tuple(dict.fromkeys(self.scenes)))

    def __str__(self) -> str:
        return without_secrets(f"{self.file}: {self.message}" if self.file else self.message)

    @property
    def level(self) -> Level:
        return CODES[self.code].level

    @property
    def line(self) -> str:
        """As a command prints it."""
        text = f"{self} [{self.code}]"
        if self.level == "note":
            return text
        return f"{'silenced' if self.silenced else self.level}: {text}"

    def as_data(self) -> dict[str, Any]:
        data = {"code": self.code, "level": self.level, "message": str(self)}
        return data | {"scenes": list(self.scenes), "silenced": self.silenced}


class Stop(InputError):
    """The result may well be wrong, so the work ends before anything is written."""

    def __init__(self, findings: Sequence[Finding]) -> None:
        super().__init__(findings)
        self.findings = list(findings)

    def __str__(self) -> str:
        codes = dict.fromkeys(own.code for own in self.findings)
        flags = " ".join(f"--silence {code}" for code in codes)
        causes = [f"{own} [{own.code}]" for own in self.findings]
        return "\n".join([*causes, f"If you have checked that the input is right, pass {flags}"])


def about(scene_id: str, findings: Iterable[Finding]) -> list[Finding]:
    """Give a scene to the findings that have none."""
    return [replace(own, scenes=own.scenes or [scene_id]) for own in findings]


def grouped(findings: Iterable[Finding]) -> list[Finding]:
    """Join the findings that say the same of different files or scenes."""
    alike: dict[tuple[str, str], list[Finding]] = {}
    for finding in findings:
        alike.setdefault((finding.code, finding.message), []).append(finding)
    joined = []
    for group in alike.values():
        files = list(dict.fromkeys(str(own.file) for own in group if own.file))
        file = listing(files, 2) if len(files) > 1 else group[0].file
        joined.append(replace(group[0], file=file, scenes=[i for own in group for i in own.scenes]))
    return joined


class FindingLog:
    """The findings of one command, each once. A silenced note is dropped, and a stop is kept."""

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

    def stops(self, findings: Iterable[Finding]) -> list[Finding]:
        """Return the stops that the user has not answered."""
        return [own for own in findings if own.level == "stop" and own.code not in self.silenced]

    def is_new(self, finding: Finding) -> bool:
        dropped = finding.code in self.silenced and finding.level != "stop"
        if dropped or str(finding) in self._seen:
            return False
        self._seen.add(str(finding))
        return True

    def as_data(self) -> list[dict[str, Any]]:
        return [finding.as_data() for finding in self.findings]


_LOG = ContextVar[FindingLog | None]("findings", default=None)


def current_log() -> FindingLog | None:
    return _LOG.get()


@contextmanager
def keeping_findings(silence: Sequence[str] = ()) -> Iterator[FindingLog]:
    """Log the findings that are noted in the block, also on the threads of `ordered_map`."""
    log, outer = FindingLog(silence), _LOG.get()
    log.silenced |= outer.silenced if outer else set()
    token = _LOG.set(log)
    try:
        yield log
    finally:
        _LOG.reset(token)
