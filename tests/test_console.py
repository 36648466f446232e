from types import SimpleNamespace

import pytest

from rsseg_tf.support import console


@pytest.fixture
def clock(monkeypatch):
    own = SimpleNamespace(now=0, monotonic=lambda: own.now)
    monkeypatch.setattr(console, "time", own)
    return own


def test_without_a_terminal_progress_comes_soon_and_then_seldom(clock, capsys):
    lines = {}
    with console.tracking("reading", range(100)) as items:
        for _ in items:
            if line := capsys.readouterr().err:
                lines[clock.now] = line
            clock.now += 1
    assert lines == {second: f"reading: {second}%\n" for second in (3, 8, 17, 34, 65, 96)}


def test_work_that_is_short_or_done_prints_nothing(clock, capsys):
    with console.progress("reading", 2) as advance:
        advance()
        clock.now = 60
        advance()
    assert capsys.readouterr().err == ""


def test_a_watcher_is_told_of_the_parts_of_a_step():
    told = []
    watching = console.watching_progress(lambda *own: told.append(own))
    with watching, console.progress("reading", 2) as advance:
        assert list(console.advancing("ab", advance)) == ["a", "b"]
    assert told == [("reading", 0.25), ("reading", 0.5)]
