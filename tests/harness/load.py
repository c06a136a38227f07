"""Steady requests from threads, while a test disturbs the daemon."""

import threading
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from typing import TypeVar

T = TypeVar("T")


@contextmanager
def under_load(ask: Callable[[], T], clients: int = 2) -> Iterator[list[list[T]]]:
    """Yields each client's answers, in order. What `ask` raises is raised at the end."""
    done = threading.Event()
    answers: list[list[T]] = [[] for _ in range(clients)]

    def keep_asking(own: list[T]) -> None:
        own.append(ask())
        while not done.wait(0.001):
            own.append(ask())

    with ThreadPoolExecutor(clients) as pool:
        running = [pool.submit(keep_asking, own) for own in answers]
        try:
            yield answers
        finally:
            done.set()
        for client in running:
            client.result()
