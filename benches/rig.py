"""A temporary home with its own fake STS and its own daemon."""

import ctypes
import http.client
import json
import os
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import Any
from urllib.parse import urlsplit

import options
import report

TESTS = Path(__file__).resolve().parent.parent / "tests"


@contextmanager
def running(command: list[Any], **settings: Any) -> Iterator[subprocess.Popen[str]]:
    with subprocess.Popen(command, text=True, **settings) as process:
        try:
            yield process
        finally:
            process.terminate()
            try:
                process.wait(10)
            except subprocess.TimeoutExpired:
                process.kill()


def wait_for(condition: Callable[[], object], pause: float = 0.0005) -> float:
    """Seconds until the condition held."""
    began = time.perf_counter()
    while not condition():
        if time.perf_counter() - began > 60:
            raise TimeoutError("no result within 60 s")
        time.sleep(pause)
    return time.perf_counter() - began


def status_field(pid: int, name: str, task: str = ".") -> int:
    lines = Path(f"/proc/{pid}/{task}/status").read_text().splitlines()
    return next(int(line.split()[1]) for line in lines if line.startswith(f"{name}:"))


def resident_mib(pid: int) -> float:
    return status_field(pid, "VmRSS") / 1024


def cpu_seconds(pid: int) -> float:
    """User and system time of every thread. /proc would give it only in steps of 10 ms."""
    clock = ctypes.c_int()
    if error := ctypes.CDLL(None).clock_getcpuclockid(pid, ctypes.byref(clock)):
        raise OSError(error, os.strerror(error))
    return time.clock_gettime(clock.value)


class Client:
    """One connection to the endpoint."""

    def __init__(self, url: str, token: str, variables: dict[str, str] | None = None) -> None:
        self.url, self.token, self.variables = url, token, variables or {}
        self._connection = http.client.HTTPConnection(urlsplit(url).netloc, timeout=30)

    def send(self, url: str | None = None) -> None:
        path = urlsplit(url or self.url).path
        self._connection.request("GET", path, headers={"Authorization": self.token})

    def receive(self) -> bytes:
        response = self._connection.getresponse()
        body = response.read()
        if response.status != 200:
            raise RuntimeError(f"HTTP {response.status}: {body!r}")
        return body

    def get(self, url: str | None = None) -> bytes:
        self.send(url)
        return self.receive()

    def close(self) -> None:
        self._connection.close()


class Rig(ExitStack):
    """Profiles r0, r1, ... assume roles with the keys of `base`. STS is reached over TLS."""

    def __init__(
        self, profiles: int, roles: int = 1, lifetime: int = 3600, accounts: int = 0
    ) -> None:
        super().__init__()
        self.home = Path(self.enter_context(tempfile.TemporaryDirectory(prefix="ck-bench-")))
        command = [sys.executable, "-m", "fakes", "--tls", self.home]
        command += ["--roles", str(roles), "--lifetime", str(lifetime), "--accounts", str(accounts)]
        pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE}
        self._fake = self.enter_context(running(command, cwd=TESTS, **pipes))
        self._setup = json.loads(self._fake.stdout.readline())
        self.env = {"HOME": str(self.home), "PATH": "/usr/bin:/bin", **self._setup["variables"]}
        self.profiles = profiles
        (self.home / ".aws").mkdir(exist_ok=True)
        self.save("credentials", self._section("base", self._setup["user"]))
        self.save("config", self.config())
        self.callback(self._stop)

    def _stop(self) -> None:
        """Any command may have started a daemon."""
        with report.counting("`stop`"):
            self.run("stop")

    @staticmethod
    def _section(header: str, keys: dict[str, str]) -> str:
        return f"[{header}]\n" + "".join(f"{key} = {value}\n" for key, value in keys.items())

    def config(self, edited_key: str = "AKIAEDIT") -> str:
        roles = self._setup["roles"]
        keys = {"aws_access_key_id": edited_key, "aws_secret_access_key": "made-up"}
        sections = [self._section("profile edited", keys)]
        for number in range(self.profiles - 2):
            role = {"role_arn": roles[number % len(roles)], "source_profile": "base"}
            settings = {"region": "us-east-1", "output": "json"}
            sections.append(self._section(f"profile r{number}", role | settings))
        return "\n".join(sections)

    def draft(self, text: str) -> Path:
        path = self.home / ".aws/draft"
        path.touch(0o600)
        path.write_text(text)
        return path

    def save(self, name: str, text: str) -> None:
        self.draft(text).replace(self.home / ".aws" / name)

    def run(self, *arguments: str, more: dict[str, str] | None = None) -> str:
        command, env = [options.binary, *arguments], self.env | (more or {})
        streams = {"stdin": subprocess.DEVNULL, "stderr": subprocess.PIPE, "text": True}
        return subprocess.check_output(command, env=env, cwd=self.home, timeout=60, **streams)

    @contextmanager
    def daemon(self, *wrapper: str | Path) -> Iterator[int]:
        """Gives the daemon's pid once it serves."""
        log = self.home / "serve.log"
        command = [*wrapper, options.binary, "serve"]
        with log.open("w") as file, running(command, env=self.env, stderr=file) as process:
            wait_for(lambda: "is serving" in log.read_text() or process.poll() is not None)
            if process.poll() is not None:
                raise RuntimeError(f"the daemon did not start: {log.read_text()}")
            yield process.pid

    def shell(self, id: str, more: dict[str, str] | None = None) -> Client:
        """What a program has after `credkeep env`."""
        variables = json.loads(self.run("env", id, "--format=json", more=more))
        url = variables["AWS_CONTAINER_CREDENTIALS_FULL_URI"]
        return Client(url, variables["AWS_CONTAINER_AUTHORIZATION_TOKEN"], variables)

    def clients(self, *ids: str) -> list[Client]:
        """Resolves nothing, so the first request is a cold one."""
        grant = json.loads(self.run("grant", *ids, "--json"))
        return [Client(url, grant["token"]) for url in grant["urls"].values()]

    def aws_calls(self) -> int:
        print(file=self._fake.stdin, flush=True)
        return int(self._fake.stdout.readline())
