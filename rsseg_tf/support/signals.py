"""Finishing a piece of work before a signal stops the program."""

import signal
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager


@contextmanager
def caught_signals(react: Callable[[int], None] = lambda _: None) -> Iterator[list[int]]:
    """Collect the first SIGINT or SIGTERM in a list, and `react`; a repeat of it acts at once."""
    caught: list[int] = []
    numbers = (signal.SIGINT, signal.SIGTERM)
    is_main = threading.current_thread() is threading.main_thread()
    previous = {number: signal.getsignal(number) for number in numbers} if is_main else {}

    def catch(number: int, _: object) -> None:
        caught.append(number)
        signal.signal(number, previous[signal.Signals(number)])
        react(number)

    for number in previous:
        signal.signal(number, catch)
    try:
        yield caught
    finally:
        for number, handler in previous.items():
            signal.signal(number, handler)


@contextmanager
def deferred_signals() -> Iterator[None]:
    """Let SIGINT and SIGTERM act only once the block has ended."""
    with caught_signals() as caught:
        yield
    for number in caught:
        signal.raise_signal(number)
