"""Real processes that start in an instant, as copies of one that has imported TensorFlow."""

import multiprocessing
import os
import signal
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from multiprocessing.connection import Connection

_CONTEXT = multiprocessing.get_context("forkserver")
_CONTEXT.set_forkserver_preload(["tests.preloaded"])


def _run(command, environment, folder, streams):
    for number, stream in streams.items():
        os.dup2(stream.fileno(), number)
        stream.close()
    sys.stdin, sys.stdout, sys.stderr = (
        os.fdopen(n, m, 1, closefd=False) for n, m in enumerate("rww")
    )
    sys.__stderr__ = sys.stderr
    signal.signal(signal.SIGINT, signal.default_int_handler)  # a background job would ignore it
    os.environ.clear()
    os.environ.update(environment)
    os.chdir(folder)
    start = command.index("-c") + 1
    sys.argv = ["-c", *command[start + 1 :]]
    exec(command[start], {"__name__": "__main__"})


class Fork:
    """As much of `subprocess.Popen` as is used, for a command `python -c CODE ARGUMENT...`."""

    def __init__(self, command, stdin=None, stdout=None, stderr=None, env=None, text=False):
        theirs, ours = {}, [None] * 3
        for number, wanted in enumerate((stdin, stdout, stderr)):
            if wanted == subprocess.PIPE:
                own, other = os.pipe()[:: 1 if number else -1]
                ours[number] = os.fdopen(own, ("r" if number else "w") + "b" * (not text))
                theirs[number] = Connection(other)
        self.stdin, self.stdout, self.stderr = ours
        arguments = command, dict(env or os.environ), os.path.abspath("."), theirs  # noqa: PTH100
        self._process = _CONTEXT.Process(target=_run, args=arguments)
        self._process.start()
        self.pid = self._process.pid
        for stream in theirs.values():
            stream.close()

    def poll(self):
        return self._process.exitcode

    returncode = property(poll)

    def wait(self, timeout=None):
        self._process.join(timeout)
        if self.returncode is None:
            self.kill()
            raise subprocess.TimeoutExpired("a fork", timeout)
        return self.returncode

    def communicate(self, timeout=None):
        with self.stdout, self.stderr, ThreadPoolExecutor(2) as pool:
            texts = [pool.submit(stream.read) for stream in (self.stdout, self.stderr)]
            self.wait(timeout)
            return [text.result() for text in texts]

    def send_signal(self, number):
        if self.returncode is None:
            os.kill(self.pid, number)

    def kill(self):
        self.send_signal(signal.SIGKILL)
