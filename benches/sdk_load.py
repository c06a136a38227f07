"""Warm requests with the headers of each SDK, beside nginx and beside a busy machine."""

import json
import os
import socket
import struct
import subprocess
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path
from urllib.parse import urlsplit

import report
from http_load import CORES, keep_cores_awake, start_nginx
from options import scaled
from rig import Client, Rig, running

HERE = Path(__file__).parent
# From capture_headers.py.
HEADERS: dict[str, list[str]] = json.loads((HERE / "headers.json").read_text())
# The daemon looks up the process behind these. Rust's request names no agent, so it is not one.
TRACED = {"JS v3", "Java v2", "Go v2", "Rust"}
ROUNDS = 9
SECONDS = 0.3
CONNECTIONS = {"open": 32, "new": 8}


@contextmanager
def servers() -> Iterator[tuple[Rig, Client, Client]]:
    """A warm daemon, asked as a shell's program asks it, and nginx."""
    with Rig(50) as rig, rig.daemon() as pid:
        subprocess.run(["cc", "-O2", "-o", rig.home / "load", HERE / "load.c"], check=True)
        own = rig.shell("r0")
        base, nginx = start_nginx(rig, own)
        # Every thread, so that tracing gets no core that nginx lacks.
        for server in pid, nginx:
            pin = ["taskset", "--all-tasks", "--cpu-list", "--pid", str(CORES[0]), str(server)]
            subprocess.run(pin, check=True, capture_output=True)
        keep_cores_awake(rig)
        yield rig, own, base


def caller(rig: Rig, client: Client, sdk: str, shape: str) -> Callable[[], float]:
    """Starts a process. What is returned has it run its round, and gives its rate."""
    url = urlsplit(client.url)
    lines = [f"GET {url.path} HTTP/1.1", f"Host: {url.netloc}", f"Authorization: {client.token}"]
    command = [rig.home / "load", str(url.port), str(CONNECTIONS[shape]), str(SECONDS), shape]
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE}
    # The daemon reads a traced caller's variables.
    process = rig.enter_context(running(command, env=rig.env | client.variables, **pipes))
    os.sched_setaffinity(process.pid, CORES[1:])

    def rate() -> float:
        request = "\r\n".join([*lines, *HEADERS[sdk], "", ""])
        served, failed, seconds = process.communicate(request, timeout=120)[0].split()
        server = "credkeep" if client.variables else "nginx"
        report.failed(f"requests of {sdk} to {server}", "no answer of 200", int(failed))
        return int(served) / float(seconds)

    return rate


def against_nginx(shape: str, title: str, target: Callable[[str], str]) -> None:
    with servers() as (rig, *clients):
        for sdk in HEADERS:
            own, base = [], []
            for number in range(scaled(ROUNDS)):
                turns = list(zip(clients, [own, base], strict=True))
                for client, rates in turns[:: 1 if number % 2 else -1]:
                    rates.append(caller(rig, client, sdk, shape)())
            report.ratio(f"requests a second, {title}, {sdk}", own, base, "", target(sdk))


def on_open_connections() -> None:
    against_nginx("open", "open connections", lambda _: "≥ 0.8")


def on_new_connections() -> None:
    against_nginx("new", "a new connection each", lambda sdk: "≥ 0.2" if sdk in TRACED else "≥ 0.9")


@contextmanager
def crowd(sockets: int, processes: int) -> Iterator[None]:
    with ExitStack() as stack:
        listener = stack.enter_context(socket.create_server(("127.0.0.1", 0)))
        for _ in range(sockets // 2):
            near = stack.enter_context(socket.create_connection(listener.getsockname()))
            for end in near, stack.enter_context(listener.accept()[0]):
                end.setsockopt(socket.SOL_SOCKET, socket.SO_LINGER, struct.pack("ii", 1, 0))
        for _ in range(processes):
            stack.enter_context(running(["sleep", "600"]))
        yield


def in_a_crowd() -> None:
    sockets, processes = scaled(10_000), scaled(500)
    quiet, crowded = ({sdk: [] for sdk in HEADERS} for _ in range(2))
    with servers() as (rig, client, _):
        for _ in range(scaled(3)):
            for sdk in HEADERS:
                quiet[sdk].append(caller(rig, client, sdk, "new")())
            # Older than the crowd, so that a search from the newest process has no luck.
            callers = {sdk: caller(rig, client, sdk, "new") for sdk in HEADERS}
            with crowd(sockets, processes):
                for sdk, rate in callers.items():
                    crowded[sdk].append(rate())
    for sdk in HEADERS:
        title = f"new connections beside {sockets:,} sockets and {processes} processes, to none"
        report.ratio(f"{title}, {sdk}", crowded[sdk], quiet[sdk], "", "≥ 0.5")
