"""The binary, driven as a user drives it."""

import json
import os
import signal
import subprocess
from contextlib import suppress
from pathlib import Path
from typing import Any

import pexpect

from harness.endpoint import Endpoint
from harness.home import Changes, Home
from harness.needs import require_for
from harness.paths import BINARY
from harness.processes import Background, is_running
from harness.waiting import eventually


class Credkeep:
    def __init__(self, home: Home) -> None:
        assert BINARY.exists(), f"{BINARY} is missing: run tests/run, or set CREDKEEP_BIN"
        self._home = home

    def run(self, *arguments: str | Path, **options: Any) -> subprocess.CompletedProcess[str]:
        """Takes the options of `Home.run`."""
        return self._home.run(BINARY, *arguments, **options)

    def json(self, *arguments: str | Path, **options: Any) -> Any:
        return json.loads(self.run(*arguments, **options).stdout)

    def fails(self, *arguments: str | Path, **options: Any) -> str:
        """The stderr of a command that must fail."""
        result = self.run(*arguments, check=False, **options)
        assert result.returncode != 0, f"{arguments} succeeded:\n{result.stdout}"
        return result.stderr

    def on_terminal(self, *arguments: str, env: Changes | None = None) -> pexpect.spawn:
        return self.program_on_terminal(BINARY, *arguments, env=env)

    def program_on_terminal(
        self, program: str | Path, *arguments: str, env: Changes | None = None
    ) -> pexpect.spawn:
        require_for([program, *arguments])
        child = pexpect.spawn(
            str(program),
            list(arguments),
            env=self._home.environment({"TERM": "xterm", **(env or {})}),
            cwd=self._home.path,
            encoding="utf-8",
            timeout=20,
        )
        self._home.cleanup.callback(child.close, force=True)
        return child

    def serve(self, *arguments: str, env: Changes | None = None) -> Background:
        """Starts the daemon in the foreground and waits until it answers."""
        daemon = self._home.start([BINARY, "serve", *arguments], env)

        def answers() -> bool:
            daemon.check_running()
            return (self.status(env) or {}).get("pid") == daemon.pid

        eventually(answers)
        return daemon

    def status(self, env: Changes | None = None) -> dict[str, Any] | None:
        """None when no daemon runs."""
        result = self.run("status", "--json", env=env, check=False, timeout=10)
        return json.loads(result.stdout) if result.returncode == 0 else None

    def log(self) -> str:
        """What a daemon that was started on demand has logged."""
        return Path(self.json("status", "--json")["log"]).read_text(errors="replace")

    def variables(self, id: str, **options: Any) -> dict[str, str]:
        return self.json("env", id, "--format", "json", **options)

    def endpoint(self, id: str, **options: Any) -> Endpoint:
        variables = self.variables(id, **options)
        return Endpoint(
            variables["AWS_CONTAINER_CREDENTIALS_FULL_URI"],
            variables["AWS_CONTAINER_AUTHORIZATION_TOKEN"],
        )

    def granted(self, id: str, *options: str) -> Endpoint:
        """The first id's endpoint from `grant`, which unlike `env` resolves nothing."""
        grant = self.json("grant", id, *options, "--json")
        return Endpoint(next(iter(grant["urls"].values())), grant["token"])

    def fetch(self, id: str, **options: Any) -> dict[str, str]:
        return self.endpoint(id, **options).credentials()

    def kill(self) -> None:
        """`kill -9` of the daemon."""
        pid = self.json("status", "--json")["pid"]
        os.kill(pid, signal.SIGKILL)
        eventually(lambda: not is_running(pid))

    def close(self) -> None:
        """Ends the daemon, and prints the end of its log for pytest to show on a failure."""
        status = self.status()
        if not status:
            return
        pid = status["pid"]
        try:
            self.run("stop", check=False, timeout=10)
            eventually(lambda: not is_running(pid))
        finally:
            if is_running(pid):
                with suppress(ProcessLookupError):
                    os.kill(pid, signal.SIGKILL)
            if status["log"] and Path(status["log"]).is_file():
                print(Path(status["log"]).read_text(errors="replace")[-4000:])
