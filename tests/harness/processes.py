"""Processes that a test starts and leaves running."""

import os
import re
import subprocess
from collections.abc import Mapping, Sequence
from pathlib import Path

from harness.waiting import eventually

Command = Sequence[str | Path]


class Background:
    """A child whose stdout and stderr go to one file, so that it never blocks on them."""

    def __init__(self, command: Command, env: Mapping[str, str], log: Path, cwd: Path) -> None:
        self._log = log
        with log.open("wb") as sink:
            self.process = subprocess.Popen(
                command, env=env, cwd=cwd, stdin=subprocess.DEVNULL, stdout=sink, stderr=sink
            )
        self.pid = self.process.pid

    @property
    def output(self) -> str:
        return self._log.read_text(errors="replace")

    def check_running(self) -> None:
        if self.process.poll() is not None:
            raise ChildProcessError(f"ended with {self.process.returncode}:\n{self.output}")

    def wait_for(self, pattern: str, timeout: float = 30) -> re.Match[str]:
        return eventually(lambda: re.search(pattern, self.output) or self.check_running(), timeout)

    def close(self) -> None:
        self.process.terminate()
        try:
            self.process.wait(5)
        except subprocess.TimeoutExpired:
            self.process.kill()
            self.process.wait()


def is_running(pid: int) -> bool:
    """False for a zombie too, which is what an orphan stays where nothing reaps it."""
    try:
        os.kill(pid, 0)
        if not Path("/proc/self").exists():
            return True
        state = Path(f"/proc/{pid}/stat").read_text().rpartition(") ")[2][0]
        # The main thread turns zombie first, while the others still hold sockets and locks.
        return state != "Z" or len(os.listdir(f"/proc/{pid}/task")) > 1
    except (ProcessLookupError, FileNotFoundError):
        return False
