"""A finding, and the log that a command keeps of them."""

from collections.abc import Iterable, Iterator, Mapping, Sequence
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
    """The result may well be wrong, so the work ends before anything is written.

    Each of its `findings` has a `code`, which the keyword `silence` takes, and a `message`.
    """

    def __init__(self, findings: Sequence[Finding], heading: str = "", shown: int = 5) -> None:
        """The text spells out `shown` causes of each code, under the `heading`."""
        self.findings, self._heading, self._shown = grouped(findings), heading, shown
        super().__init__(self.findings, heading, shown)

    def __str__(self) -> str:
        lines = [self._heading] if self._heading else []
        for code in (codes := dict.fromkeys(own.code for own in self.findings)):
            alike = [own for own in self.findings if own.code == code]
            lines += [f"{own} [{code}]" for own in alike[: self._shown]]
            if rest := alike[self._shown :]:
                named = listing(name for own in rest for name in own.scenes or [str(own.file)])
                lines.append(f"and {len(rest)} more, of {named} [{code}]")
        if flags := " ".join(f"--silence {code}" for code in codes if CODES[code].can_silence):
            lines.append(f"If you have checked that the input is right, pass {flags}")
        return without_secrets("\n".join(lines))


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
    """The findings of some work, each once. A silenced note is dropped, and a stop is kept.

    The log of a part of the work has the whole's as its `outer`, which gets its findings too.
    """

    def __init__(self, silenced: Iterable[str] = (), outer: "FindingLog | None" = None) -> None:
        self.silenced: set[str] = set(outer.silenced if outer else ())
        self._outer, self._kept = outer, dict[str, Finding]()
        self.silence(silenced)

    def silence(self, codes: Iterable[str], source: object = "--silence") -> None:
        for code in [codes] if isinstance(codes, str) else codes:
            if code not in CODES:
                raise InputError(f"{source}: {unknown('finding', code, CODES)}")
            if not CODES[code].can_silence:
                raise InputError(f"{source}: '{code}' cannot be silenced")
            self.silenced.add(code)

    def stops(self, findings: Iterable[Finding]) -> list[Finding]:
        """Return the stops that the user has not answered."""
        return [own for own in findings if own.level == "stop" and own.code not in self.silenced]

    def passed(self, findings: Iterable[Finding]) -> list[Finding]:
        """Return those that the work goes on with: the notes, and the silenced stops."""
        told = (own for own in findings if (own.level == "stop") == (own.code in self.silenced))
        return [replace(own, silenced=own.level == "stop") for own in told]

    def keep(self, findings: Iterable[Finding]) -> list[Finding]:
        """Log those that are passed, and return the ones that have not been told yet."""
        return [own for own in self.passed(findings) if self._add(own)]

    def inherit(self, records: Sequence[Mapping[str, Any]]) -> None:
        """Take over the stops that were silenced for an input, so that its results record them."""
        self.silence(own.code for own in recorded_stops(records))
        self.keep(recorded_stops(records))

    def _add(self, finding: Finding) -> bool:
        is_new = self._kept.setdefault(str(finding), finding) is finding
        return self._outer._add(finding) if self._outer else is_new

    @property
    def findings(self) -> list[Finding]:
        return grouped(list(self._kept.values()))  # a copy, as another thread may add to them

    def as_data(self) -> list[dict[str, Any]]:
        return [finding.as_data() for finding in self.findings]


_LOG = ContextVar[FindingLog | None]("findings", default=None)


def current_log() -> FindingLog | None:
    return _LOG.get()


def silenced_stops() -> list[dict[str, str]]:
    """Return what an output records of the stops that were silenced on the way to it."""
    found = log.findings if (log := _LOG.get()) else []
    return [{"code": own.code, "message": str(own)} for own in found if own.silenced]


def recorded_stops(records: Iterable[Mapping[str, Any]]) -> list[Finding]:
    """Return what `silenced_stops` gave, but for the codes that this release cannot silence."""
    known = (own for own in records if own.get("code") in CODES)
    found = (Finding(own["code"], own.get("message", "")) for own in known)
    return [own for own in found if own.level == "stop" and CODES[own.code].can_silence]


@contextmanager
def keeping_findings(silence: Sequence[str] = ()) -> Iterator[FindingLog]:
    """Log the findings that are noted in the block, also on the threads of `ordered_map`."""
    token = _LOG.set(log := FindingLog(silence, _LOG.get()))
    try:
        yield log
    finally:
        _LOG.reset(token)
