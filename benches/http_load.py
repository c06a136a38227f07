"""Warm requests beside one nginx worker that returns the same body."""

import os
import re
import socket
import subprocess
from pathlib import Path
from typing import NamedTuple
from urllib.parse import urlsplit

import report
from options import scaled
from rig import Client, Rig, cpu_seconds, running, wait_for

ROUNDS = 21
SECONDS = 1
# One for the server, and one for wrk.
CORES = [min(os.sched_getaffinity(0)), max(os.sched_getaffinity(0))]
SHAPES = {
    "1 connection": ["-c1"],
    "32 connections": ["-c32"],
    "a new connection each": ["-c8", "-H", "Connection: close"],
}

NGINX = """
daemon off; master_process off; pid {home}/nginx.pid; error_log {home}/nginx.log;
events {{ worker_connections 1024; }}
http {{
  access_log off; keepalive_requests 100000000; default_type application/json;
  client_body_temp_path {home}; proxy_temp_path {home}; fastcgi_temp_path {home};
  uwsgi_temp_path {home}; scgi_temp_path {home};
  server {{ listen 127.0.0.1:{port}; location / {{ return 200 '{body}'; }} }}
}}
"""


class Load(NamedTuple):
    rate: float
    cpu: float
    p99: float


def load(client: Client, pid: int, shape: list[str]) -> Load:
    os.sched_setaffinity(pid, CORES[:1])
    command = ["taskset", "-c", str(CORES[1]), "wrk", "-t1", f"-d{SECONDS}s", "--latency", *shape]
    before = cpu_seconds(pid)
    command += ["-H", f"Authorization: {client.token}", client.url]
    text = subprocess.check_output(command, text=True, timeout=SECONDS + 30)
    used = cpu_seconds(pid) - before
    for line in re.findall(r"(?:Non-2xx or 3xx responses|Socket errors):.*", text):
        counts = re.findall(r"\d+", line.partition(":")[2])
        report.failed("requests of wrk", line, sum(map(int, counts)))
    value, unit = re.search(r"99%\s+([\d.]+)(\w+)", text).groups()
    return Load(
        rate=float(re.search(r"Requests/sec:\s+([\d.]+)", text)[1]),
        cpu=used * 1e6 / int(re.search(r"(\d+) requests in", text)[1]),
        p99=float(value) * {"us": 1, "ms": 1e3, "s": 1e6}[unit],
    )


def start_nginx(rig: Rig, like: Client) -> tuple[Client, int]:
    with socket.create_server(("127.0.0.1", 0)) as probe:
        port = probe.getsockname()[1]
    config = Path(rig.home, "nginx.conf")
    config.write_text(NGINX.format(home=rig.home, port=port, body=like.get().decode()))
    nginx = rig.enter_context(running(["nginx", "-e", "stderr", "-c", config]))
    wait_for((rig.home / "nginx.pid").exists)
    return Client(f"http://127.0.0.1:{port}{urlsplit(like.url).path}", like.token), nginx.pid


def compare(name: str, shape: list[str], servers: list[tuple[Client, int]]) -> None:
    own, base = [], []
    for number in range(scaled(ROUNDS)):
        turns = list(zip(servers, [own, base], strict=True))
        for server, loads in turns[:: 1 if number % 2 else -1]:
            loads.append(load(*server, shape))
    for field, title, unit, target in [
        ("rate", "requests a second", "", "≥ 0.9" if "Connection: close" in shape else "≥ 0.8"),
        ("cpu", "CPU a request", " µs", "≤ 1.2"),
        ("p99", "p99 latency", " µs", "≤ 1.5"),
    ]:
        columns = ([getattr(it, field) for it in loads] for loads in (own, base))
        report.ratio(f"{title}, {name}", *columns, unit, target)


def keep_cores_awake(rig: Rig) -> None:
    """On a busy host, waking a halted virtual core takes far longer than a request."""
    for core in CORES:
        lowest = ["timeout", "300", "taskset", "-c", str(core), "chrt", "--idle", "0"]
        rig.enter_context(running([*lowest, "sh", "-c", "while :; do :; done"]))


def measure() -> None:
    with Rig(50) as rig, rig.daemon() as pid:
        [client] = rig.clients("r0")
        servers = [(client, pid), start_nginx(rig, client)]
        keep_cores_awake(rig)
        for name, shape in SHAPES.items():
            compare(name, shape, servers)
