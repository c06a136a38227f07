"""Bounded waiting, in place of sleeps."""

import time
from collections.abc import Callable
from typing import TypeVar

T = TypeVar("T")


def eventually(probe: Callable[[], T], timeout: float = 10, interval: float = 0.02) -> T:
    """The first true result of `probe`. A failed assertion or a missing file counts as not yet."""
    deadline = time.monotonic() + timeout
    while True:
        failure = None
        try:
            if result := probe():
                return result
        except (AssertionError, FileNotFoundError) as error:
            failure = error
        if time.monotonic() >= deadline:
            raise AssertionError(f"still not true after {timeout} s: {failure or result!r}")
        time.sleep(interval)
