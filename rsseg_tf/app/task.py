"""Slow work on a thread of its own, whose progress can be shown, and which can be stopped."""

import threading
import traceback
from collections.abc import Callable
from contextvars import copy_context
from typing import Any

from rsseg_tf.errors import InputError, RunError, first_line, without_secrets
from rsseg_tf.support.console import note, watching_progress
from rsseg_tf.support.findings.finding import Finding, Stop
from rsseg_tf.teaching.maps import Cancelled


def explained(error: Exception) -> str:
    """Return what to show of a failure. One that nobody has foreseen is also printed whole."""
    if isinstance(error, InputError | RunError | OSError):
        return without_secrets(str(error))
    note("".join(traceback.format_exception(error)))
    return f"that failed, and the terminal says more ({first_line(error)})"


class Task:
    """It begins at once. Whatever reports progress is where it can be stopped."""

    def __init__(self, work: Callable[["Task"], None]) -> None:
        self.doing: dict[str, Any] | None = {"label": "starting", "share": None}
        self.failure: str | None = None
        self.stops: list[Finding] = []  # that have ended it, which the user may answer
        self._stopped = threading.Event()
        self._thread = threading.Thread(
            target=copy_context().run, args=(self._run, work), daemon=True
        )
        self._thread.start()

    def _run(self, work: Callable[["Task"], None]) -> None:
        try:
            with watching_progress(self.tell):
                work(self)
        except Cancelled:
            pass
        except Stop as stop:
            self.stops = stop.findings
        except Exception as error:
            self.failure = explained(error)
        self.doing = None

    def go_on(self) -> None:
        """End the work here if it is to stop."""
        if self._stopped.is_set():
            raise Cancelled

    def tell(self, label: str | None, share: float | None = None) -> None:
        """Say what is being done, if anything."""
        self.go_on()
        self.doing = {"label": label, "share": share and round(share, 2)} if label else None

    @property
    def is_stopping(self) -> bool:
        return self._stopped.is_set()

    @property
    def is_running(self) -> bool:
        return self._thread.is_alive()

    def stop(self) -> None:
        self._stopped.set()

    def close(self) -> None:
        self.stop()
        self._thread.join()
