"""Containers without an engine: new namespaces, a root of their own, and another user."""

import json
import select
import shlex
import subprocess
import sys
import sysconfig
import tempfile
from functools import cache
from pathlib import Path
from typing import Any

from fakes.clock import Clock
from harness.container_formats import Container
from harness.home import Home
from harness.needs import refuse, require_programs
from harness.paths import CLIENTS
from harness.processes import Command

OTHER_UID = 54321
# Runs a command in a network that holds nothing but its own loopback.
OWN_NETWORK = ["unshare", "--net", "sh", "-ec", 'ip link set lo up; exec "$@"', "sh"]

_PYTHON = Path(sys.executable).resolve()
_SYSTEM = ["/bin", "/lib", "/lib64", "/usr/bin", "/usr/lib", "/dev/null", "/dev/urandom"]
_IMAGE = {
    **{str(path): Path(path) for path in [*_SYSTEM, Path(sys.base_prefix, "lib"), _PYTHON]},
    "/opt/packages": Path(sysconfig.get_path("purelib")),
    "/opt/client.py": CLIENTS / "boto3_credentials.py",
}
_IMAGE_ENV = {
    "PATH": "/usr/local/bin:/usr/bin:/bin",
    "HOME": "/home/app",
    "PYTHONPATH": "/opt/packages",
    "AWS_EC2_METADATA_DISABLED": "true",
}


def become(uid: int) -> list[str]:
    return ["setpriv", f"--reuid={uid}", f"--regid={uid}", "--clear-groups", "--pdeathsig=keep"]


@cache
def _refusal() -> str:
    if sys.platform != "linux":
        return "they exist only on Linux"
    spaces = ["unshare", "--net", "--mount", "--pid", "--fork", "--mount-proc"]
    probe = subprocess.run([*spaces, *become(OTHER_UID), "true"], capture_output=True, text=True)
    return "" if probe.returncode == 0 else f"{probe.stderr.strip()} (they need root)"


def require_namespaces() -> None:
    require_programs("unshare", "nsenter", "setpriv", "ip")
    if _refusal():
        refuse(f"namespaces are refused here: {_refusal()}")


class Running:
    """A container's first process, which sees the system's programs and its mounts only."""

    def __init__(
        self, home: Home, container: Container, command: Command, network: Command
    ) -> None:
        require_namespaces()
        root = tempfile.mkdtemp(prefix="root-", dir=home.path)
        steps: list[Command] = [["mount", "-t", "tmpfs", "-o", "mode=755", "root", root]]
        image = {target: source for target, source in _IMAGE.items() if source.exists()}
        for target, source in (image | container.mounts).items():
            point = Path(root + target)
            steps.append(["mkdir", "-p", point if source.is_dir() else point.parent])
            if not source.is_dir() and point.parent != Path(root, "usr/bin"):
                steps.append(["touch", point])
            steps.append(["mount", "--bind", "-o", "ro", source, point])
        steps += [["mkdir", f"{root}/proc"], ["mount", "-t", "proc", "proc", f"{root}/proc"]]
        if container.post_start:
            command = [
                "sh",
                "-ec",
                f'{shlex.join(container.post_start)}; exec "$@"',
                "sh",
                *command,
            ]
        env = [f"{name}={value}" for name, value in (_IMAGE_ENV | container.env).items()]
        steps.append(["exec", "chroot", root, *become(OTHER_UID), "env", "-i", *env, *command])
        script = "\n".join(shlex.join(map(str, step)) for step in steps)
        # When the first process of a PID namespace ends, all the others do.
        spaces = ["unshare", "--mount", "--pid", "--kill-child"]
        self.process = subprocess.Popen(
            [*network, *spaces, "sh", "-ec", script],
            env=home.environment(),
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            stderr=subprocess.STDOUT,
            text=True,
            umask=0o022,
        )
        home.cleanup.callback(self.close)

    def read_line(self) -> str:
        assert select.select([self.process.stdout], [], [], 60)[0], "the container is silent"
        return self.process.stdout.readline()

    def close(self) -> None:
        with self.process:
            self.process.kill()


def start(home: Home, container: Container, command: Command) -> Running:
    """Starts `command` in place of the container's own, after its sidecar if it has one."""
    network = [] if container.network == "host" else OWN_NETWORK
    if container.sidecar:
        sidecar = Running(home, container.sidecar, container.sidecar.command, OWN_NETWORK)
        greeting = sidecar.read_line()
        assert "relaying" in greeting, greeting
        network = ["nsenter", f"--net=/proc/{sidecar.process.pid}/ns/net"]
    return Running(home, container, command, network)


def run_script(home: Home, container: Container, script: str) -> str:
    return start(home, container, ["sh", "-c", script]).process.communicate(timeout=60)[0]


class ContainedBoto3:
    """One boto3 session that lives in the container until the test ends."""

    def __init__(self, home: Home, clock: Clock, container: Container) -> None:
        self._clock = clock
        self._running = start(home, container, [_PYTHON, "/opt/client.py"])

    def attempt(self) -> dict[str, Any]:
        """`keys`, `method`, `region` and `uid`, or `Error`."""
        print(self._clock.offset, file=self._running.process.stdin, flush=True)
        line = self._running.read_line()
        assert line.startswith("{"), line
        return json.loads(line)

    def key_id(self) -> str:
        answer = self.attempt()
        assert "Error" not in answer, answer["Error"]
        return answer["keys"]["aws_access_key_id"]
