"""Timing a piece of work in a process of its own."""

import multiprocessing
import re
import time
from collections.abc import Callable, Sequence
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path
from typing import Any, TypeVar

Result = TypeVar("Result")
Rows = list[Sequence[str]]  # the first is the header


def isolated(function: Callable[..., Result], *arguments: Any) -> Result:
    """Call a function in a new process, which inherits no threads, caches or memory."""
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        return pool.submit(function, *arguments).result()


def timed(function: Callable[..., Result], *arguments: Any, **options: Any) -> tuple[float, Result]:
    start = time.perf_counter()
    result = function(*arguments, **options)
    return time.perf_counter() - start, result


def memory(field: str = "VmHWM") -> float:
    """Return this process's peak resident memory in MB, or with "VmRSS" its present one. Linux."""
    match = re.search(rf"{field}:\s+(\d+)", Path("/proc/self/status").read_text())
    assert match is not None
    return int(match[1]) * 1024 / 1e6
