"""Running and timing a piece of work in a process of its own."""

import multiprocessing
import os
import re
import subprocess
import sys
import time
from collections.abc import Callable, Mapping, Sequence
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor
from pathlib import Path
from queue import SimpleQueue
from typing import Any, NamedTuple, TypeVar

import numpy as np

from rsseg_tf.support.parallel import usable_cores

Result = TypeVar("Result")
_MEASURE = """
import os, sys, time
start = time.perf_counter()
_, status, used = os.wait4(os.spawnvp(os.P_NOWAIT, sys.argv[1], sys.argv[1:]), 0)
print(time.perf_counter() - start, used.ru_utime + used.ru_stime, used.ru_maxrss * 1024 / 1e6)
sys.exit(os.waitstatus_to_exitcode(status))
"""
Rows = list[Sequence[str]]  # the first is the header


def isolated(function: Callable[..., Result], *arguments: Any) -> Result:
    """Call a function in a new process, which inherits no threads, caches or memory."""
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        return pool.submit(function, *arguments).result()


def side_by_side(function: Callable[..., Result], jobs: Sequence[Sequence[Any]]) -> list[Result]:
    """Run each job in a process of its own on one core, which gets most out of the cores. Linux."""
    free: SimpleQueue[int] = SimpleQueue()
    for core in sorted(os.sched_getaffinity(0))[: usable_cores()]:
        free.put(core)

    def run(arguments: Sequence[Any]) -> Result:
        core = free.get()
        try:
            os.sched_setaffinity(0, {core})  # of this thread, and so of the process that it starts
            return isolated(function, *arguments)
        finally:
            free.put(core)

    with ThreadPoolExecutor(usable_cores()) as pool:
        return list(pool.map(run, jobs))


def timed(function: Callable[..., Result], *arguments: Any, **options: Any) -> tuple[float, Result]:
    start = time.perf_counter()
    result = function(*arguments, **options)
    return time.perf_counter() - start, result


def in_turns(works: Mapping[str, Callable[[], object]], rounds: int) -> dict[str, np.ndarray]:
    """Return each one's seconds. They take turns, so a machine that drifts treats them alike."""
    seconds = [[timed(work)[0] for work in works.values()] for _ in range(rounds)]
    return dict(zip(works, np.transpose(seconds), strict=True))


class Cost(NamedTuple):
    seconds: float
    busy: float  # the seconds of all its threads on a core
    megabytes: float  # at its peak


def program(*arguments: object) -> list[str]:
    return [sys.executable, "-m", "rsseg_tf", *map(str, arguments)]


def cost_of(command: Sequence[object]) -> Cost:
    """Run a program, which must succeed. Linux."""
    # By way of a small process, as a child's peak memory starts from its parent's.
    measuring = [sys.executable, "-S", "-c", _MEASURE, *map(str, command)]
    output = subprocess.run(measuring, check=True, stdout=subprocess.PIPE, text=True).stdout
    return Cost(*map(float, output.splitlines()[-1].split()))


def memory(field: str = "VmHWM", process: int | str = "self") -> float:
    """Return a process's peak resident memory in MB, or with "VmRSS" its present one. Linux."""
    match = re.search(rf"{field}:\s+(\d+)", Path(f"/proc/{process}/status").read_text())
    assert match is not None
    return int(match[1]) * 1024 / 1e6
