"""Waiting for a server of weights that is there, but asks us to come back later."""

import math
from collections.abc import Callable
from contextlib import suppress
from datetime import UTC, datetime
from email.utils import parsedate_to_datetime
from time import sleep
from typing import Any, TypeVar

from rsseg_tf.errors import InputError, RunError
from rsseg_tf.support.console import note, progress

BUSY_STATUSES = (408, 429, 500, 502, 503, 504)
LONGEST_WAIT = 120  # seconds in all
STEPS_A_SECOND = 4  # after each, the wait can be cancelled
Result = TypeVar("Result")


class ServerBusy(RunError):
    """It is no `Unavailable`, so that nothing goes on without the weights."""

    def __init__(self, message: str, pause: float | None = None) -> None:
        super().__init__(message)
        self.pause = pause  # the seconds that the server asks for


def retry_after(headers: Any) -> float | None:
    """Return the seconds of `Retry-After`, which may be a date, or else of the hub's own header."""
    from huggingface_hub.utils import parse_ratelimit_headers

    if (text := headers.get("Retry-After", "").strip()).isdecimal():
        return float(text)
    if date := _date(text):  # by the server's clock, which ours may differ from
        return (date - (_date(headers.get("Date", "")) or datetime.now(UTC))).total_seconds()
    limit = parse_ratelimit_headers(headers)
    return limit.reset_in_seconds if limit and not limit.remaining else None


def _date(text: str) -> datetime | None:
    with suppress(ValueError):
        date = parsedate_to_datetime(text)
        return date if date.tzinfo else date.replace(tzinfo=UTC)
    return None


def retry_while_busy(attempt: Callable[[], Result]) -> Result:
    """Without a word from the server, each pause is as long as all before it."""
    waited = 0
    while True:
        try:
            return attempt()
        except InputError as error:
            if not waited:
                raise
            # The server was there a moment ago, so this is no reason to do without it either.
            raise ServerBusy(f"{error}, after a busy answer; try again later") from error
        except ServerBusy as busy:
            left = LONGEST_WAIT - waited
            pause = max(1, min(waited, left) if busy.pause is None else busy.pause)
            if pause > left:
                asked = f", and asks for a pause of {busy.pause:.0f} s" if busy.pause else ""
                spent = f" after {waited} s of waiting" if waited else ""
                raise ServerBusy(f"{busy}{spent}{asked}; try again later") from None
            note(f"{busy}; trying again in {pause:.0f} s")
        waited += (seconds := math.ceil(pause))
        with progress("waiting for a busy server", seconds * STEPS_A_SECOND) as advance:
            for _ in range(seconds * STEPS_A_SECOND):
                advance()
                sleep(1 / STEPS_A_SECOND)
