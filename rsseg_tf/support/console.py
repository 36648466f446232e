"""Notes and progress on standard error, and tables for standard output."""

import io
import sys
import time
from collections.abc import Callable, Collection, Iterable, Iterator, Sequence
from contextlib import contextmanager
from contextvars import ContextVar
from typing import TypeVar

from rsseg_tf.errors import without_secrets
from rsseg_tf.support.findings.finding import Finding, FindingLog, Stop, current_log, grouped

# Seconds before a progress line where there is no terminal. Each wait is twice the one before.
FIRST_WAIT, LONGEST_WAIT = 2.0, 30.0
T = TypeVar("T")
Watcher = Callable[[str, float], None]  # is told what is being done, and which share of it is
_WATCHER = ContextVar[Watcher | None]("watcher", default=None)
_COLLECTED = ContextVar[list[Finding] | None]("collected", default=None)


def note(message: str | Finding) -> None:
    if isinstance(message, Finding):
        report_findings([message])
    else:
        print(without_secrets(message), file=sys.stderr, flush=True)


def report_findings(findings: Iterable[Finding]) -> None:
    """Print and log each finding once, then raise `Stop` for the stops that are not silenced."""
    log, found = current_log() or FindingLog(), list(findings)
    if (collected := _COLLECTED.get()) is not None:
        collected += found
        return
    for finding in grouped(log.keep(found)):
        note(finding.line)
    if stops := log.stops(found):
        raise Stop(stops)


@contextmanager
def collecting_findings() -> Iterator[list[Finding]]:
    """Gather what the block would report, stops too. The caller reports it before writing."""
    token = _COLLECTED.set(found := list[Finding]())
    try:
        yield found
    finally:
        _COLLECTED.reset(token)


@contextmanager
def watching_progress(watcher: Watcher) -> Iterator[None]:
    """Give all progress in the block to `watcher`, which may end the work by raising."""
    token = _WATCHER.set(watcher)
    try:
        yield
    finally:
        _WATCHER.reset(token)


@contextmanager
def progress(label: str, total: int, done: float = 0) -> Iterator[Callable[..., None]]:
    """Yield `advance(amount=1, status="")`: a bar on a terminal, else a line now and then."""
    if (watcher := _WATCHER.get()) is None and sys.stderr.isatty():
        from rich import progress as bars
        from rich.console import Console

        columns = [
            bars.TextColumn("{task.description}", markup=False),
            bars.BarColumn(),
            bars.TaskProgressColumn(),
            bars.TimeRemainingColumn(),
            bars.TextColumn("{task.fields[status]}", markup=False),
        ]
        console = Console(stderr=True)
        with bars.Progress(*columns, console=console, transient=True, redirect_stdout=False) as bar:
            task = bar.add_task(label, total=total, completed=int(done), status="")
            yield lambda amount=1, status="": bar.update(task, advance=amount, status=status)
        return
    shown, wait = time.monotonic(), FIRST_WAIT

    def advance(amount: float = 1, status: str = "") -> None:
        nonlocal done, shown, wait
        done += amount
        if watcher:
            watcher(label, done / max(1, total))
        elif done < total and (now := time.monotonic()) - shown > wait:
            shown, wait = now, min(2 * wait, LONGEST_WAIT)
            note(f"{label}: {done / total:.0%} {status}".rstrip())

    yield advance


def advancing(items: Collection[T], advance: Callable[..., None], total: float = 1) -> Iterator[T]:
    """Yield the items, and `advance` by `total` in all as they are dealt with."""
    for item in items:
        yield item
        advance(total / len(items))


@contextmanager
def tracking(label: str, items: Collection[T]) -> Iterator[Iterator[T]]:
    """Show the progress of a loop over `items`."""
    with progress(label, len(items)) as advance:
        yield advancing(items, advance, len(items))


def table(header: Sequence[str], rows: Iterable[Sequence[object]], left: int = 1) -> str:
    """Lay out a plain table; the first `left` columns are text, the others numbers."""
    from rich import box
    from rich.console import Console
    from rich.table import Table
    from rich.text import Text

    layout = Table(box=box.MARKDOWN)
    for index, title in enumerate(header):
        layout.add_column(Text(title), justify="left" if index < left else "right")
    for row in rows:
        layout.add_row(*(Text(str(cell)) for cell in row))
    sink = io.StringIO()
    Console(file=sink, width=1000, color_system=None, force_jupyter=False).print(layout)
    return "\n".join(line.rstrip() for line in sink.getvalue().splitlines() if line.strip())


def add_finding(notes: list[Finding], finding: Finding) -> None:
    """Add to a reader's notes what only shows as it reads, when nobody may ask for them again."""
    if finding not in notes:
        notes.append(finding)
        if current_log() or _COLLECTED.get() is not None:
            note(finding)
