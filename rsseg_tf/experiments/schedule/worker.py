"""A process of its own for the heavy work, so that its death takes nothing else with it.

TensorFlow never gives a GPU's memory back. So the process that schedules the rows puts no tensor
there, and each long job starts in a fresh worker.
"""

import json
import os
import pickle
import signal
import subprocess
import sys
import threading
import time
import traceback
from collections.abc import Callable
from contextlib import suppress
from queue import SimpleQueue
from typing import IO, Any, TypeVar

from rsseg_tf.errors import InputError, Interrupted, RunError, first_line
from rsseg_tf.support.findings.finding import current_log, keeping_findings
from rsseg_tf.support.memory import is_out_of_memory
from rsseg_tf.support.signals import caught_signals

Result = TypeVar("Result")
LIFETIME = 120.0  # seconds after which a fresh process costs little beside the work it has done
_START = (
    "import json, sys; sys.path[:] = json.loads(sys.argv[1]); "
    "from rsseg_tf.experiments.schedule.worker import serve; serve()"
)


class Worker:
    def __init__(self) -> None:
        self._process: subprocess.Popen[bytes] | None = None
        self._relay: threading.Thread | None = None
        self._started = 0.0

    def call(self, function: Callable[..., Result], *arguments: Any) -> Result:
        """Return `function(*arguments)`. Whatever goes wrong is an InputError or a RunError.

        The findings that are silenced here are silenced there.
        """
        log = current_log()
        # Packed by itself, as unpacking a row runs its plugins, which may fail.
        call = pickle.dumps((function, arguments, sorted(log.silenced) if log else []))
        if time.monotonic() - self._started > LIFETIME:
            self.close()
        process = self._process = self._process or self._start()
        assert process.stdin and process.stdout

        def pass_on(number: int) -> None:
            # The worker may have had this signal too, and would take a repeat as "stop at once".
            process.send_signal(signal.SIGINT if number == signal.SIGTERM else signal.SIGTERM)

        with caught_signals(pass_on) as signals:
            try:
                pickle.dump(call, process.stdin)
                process.stdin.flush()
                value, error = pickle.load(process.stdout)
            except (EOFError, OSError, pickle.UnpicklingError):
                value, error = None, RunError(_cause_of_death(process.wait()))
        if error or signals:
            self.close()
        if signals:
            saved = str(error) if "saved" in str(error) else "stopped; the same command goes on"
            raise Interrupted(saved, signals[0])
        if error:
            raise error
        return value

    def close(self) -> None:
        if process := self._process:
            self._process = None
            with suppress(OSError):
                assert process.stdin and process.stdout
                process.stdin.close()
                process.stdout.close()
            process.wait()
            if self._relay:
                self._relay.join()

    def _start(self) -> "subprocess.Popen[bytes]":
        self._started, pipe = time.monotonic(), subprocess.PIPE
        direct = sys.stderr is sys.__stderr__  # not in a notebook, which has a stream of its own
        command = [sys.executable, "-c", _START, json.dumps(list(map(str, sys.path)))]
        process = subprocess.Popen(
            command, stdin=pipe, stdout=pipe, stderr=None if direct else pipe
        )
        if process.stderr:
            self._relay = threading.Thread(target=_copy_lines, args=[process.stderr], daemon=True)
            self._relay.start()
        return process


def _copy_lines(source: IO[bytes]) -> None:
    with source:
        for line in source:
            sys.stderr.write(line.decode(errors="replace"))


def _cause_of_death(status: int) -> str:
    if status >= 0:
        return f"its process ended with status {status}"
    name = signal.Signals(-status).name
    hint = ", as happens when the machine runs out of memory" if name == "SIGKILL" else ""
    return f"its process was killed by {name}{hint}"


def serve() -> None:
    """Answer the calls that arrive on standard input, and end at once when that closes."""
    answers, calls = os.fdopen(os.dup(1), "wb"), SimpleQueue[Any]()
    os.dup2(2, 1)
    signal.signal(signal.SIGINT, signal.SIG_DFL)

    def listen() -> None:
        try:
            while True:
                calls.put(pickle.load(sys.stdin.buffer))
        except EOFError:
            os._exit(0)
        except Exception:
            traceback.print_exc()
            os._exit(1)

    threading.Thread(target=listen, daemon=True).start()
    while True:
        call = calls.get()
        answer: tuple[Any, Exception | None]
        try:
            function, arguments, silenced = pickle.loads(call)
            with keeping_findings(silenced):
                answer = function(*arguments), None
        except (InputError, RunError) as error:
            answer = None, error
        except (Interrupted, OSError) as error:
            answer = None, RunError(str(error))
        except Exception as error:
            answer = None, RunError("out of memory")
            if not is_out_of_memory(error):
                traceback.print_exc()
                answer = None, RunError(f"{type(error).__name__}: {first_line(error)}")
        pickle.dump(answer, answers)
        answers.flush()
