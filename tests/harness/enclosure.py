"""A network, mounts and a cgroup of their own, for a real service manager or container engine."""

import ctypes
import os
import subprocess
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from harness.home import Home
from harness.namespaces import require_namespaces
from harness.needs import refuse
from harness.processes import Command
from harness.waiting import eventually

_CLONE_NEWNET = 0x40000000
_PRIVATE_MOUNTS = """
for folder in /run /dev/shm; do mount -t tmpfs private $folder; done
mount -t tmpfs private /sys/fs/cgroup
mount -t cgroup2 private /sys/fs/cgroup
"""


@contextmanager
def own_network() -> Iterator[None]:
    """Gives this thread, and the servers and programs that it starts, nothing but a loopback."""
    require_namespaces()
    libc = ctypes.CDLL(None, use_errno=True)
    with open("/proc/thread-self/ns/net") as before:
        assert libc.unshare(_CLONE_NEWNET) == 0, os.strerror(ctypes.get_errno())
        try:
            subprocess.run(["ip", "link", "set", "lo", "up"], check=True)
            yield
        finally:
            assert libc.setns(before.fileno(), _CLONE_NEWNET) == 0


def _new_cgroup() -> Path:
    mounts = [line.split() for line in Path("/proc/mounts").read_text().splitlines()]
    root = next((point for _, point, kind, *_ in mounts if kind == "cgroup2"), None)
    if not root:
        refuse("no cgroup2 file system is mounted here")
    own = Path("/proc/self/cgroup").read_text().rpartition("0::")[2].strip()
    try:
        cgroup = Path(tempfile.mkdtemp(prefix="credkeep-test-", dir=root + own))
    except OSError as error:
        refuse(f"a cgroup is refused here: {error}")
    if not (cgroup / "cgroup.kill").exists():
        cgroup.rmdir()
        refuse("cgroup.kill needs Linux 5.14 or later")
    cgroup.chmod(0o755)
    return cgroup


class Enclosure:
    """Has its own /run, and sees only its own cgroup. All that runs in it ends with the test."""

    def __init__(self, home: Home, set_up: str) -> None:
        require_namespaces()
        self.cgroup = _new_cgroup()
        home.cleanup.callback(self._close)
        # The holder then moves down, since only a cgroup without processes can share controllers.
        script = f"""{_PRIVATE_MOUNTS}{set_up}
            mkdir /sys/fs/cgroup/commands; echo $$ >/sys/fs/cgroup/commands/cgroup.procs
            echo enclosed; exec sleep 3600"""
        spaces = ["unshare", "--mount", "--cgroup", "sh", "-ec", script]
        self._holder = home.start([*_joining(self.cgroup), *spaces])
        self._holder.wait_for("enclosed")

    def enter(self, cgroup: str = "commands") -> Command:
        """Goes before a command."""
        spaces = ["nsenter", f"--target={self._holder.pid}", "--mount", "--cgroup"]
        return [*_joining(self.cgroup / cgroup), *spaces]

    def _close(self) -> None:
        (self.cgroup / "cgroup.kill").write_text("1")

        def removed() -> bool:
            for folder, _, _ in os.walk(self.cgroup, topdown=False):
                with suppress(OSError):
                    os.rmdir(folder)
            return not self.cgroup.exists()

        eventually(removed, timeout=60)


def _joining(cgroup: Path) -> Command:
    return ["sh", "-ec", 'echo $$ >"$0/cgroup.procs"; exec "$@"', cgroup]
