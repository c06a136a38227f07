"""Real SDKs, each asking STS who it is through its default credentials chain."""

import json
import select
import subprocess

from harness.home import Changes, Home
from harness.needs import require_for
from harness.paths import BINARY, CLIENTS, INSTALLED, PYTHON
from harness.processes import Command

# Where cargo puts it. Beside a binary that was copied elsewhere, it may have been copied too.
_RUST = BINARY.parent / "examples/rust_client"
COMMANDS: dict[str, Command] = {
    "boto3": [PYTHON, CLIENTS / "boto3_client.py"],
    "cli": [
        PYTHON,
        "-m",
        "awscli",
        "sts",
        "get-caller-identity",
        "--output=json",
        "--region=us-east-1",
    ],
    "js": ["node", CLIENTS / "js_client.mjs"],
    "go": [INSTALLED / "go/client"],
    "rust": [_RUST if _RUST.exists() else BINARY.with_name("rust_client")],
}
LONG_LIVED = ["boto3", "js", "go"]


def _command(client: str, id: str | None) -> Command:
    return [BINARY, "exec", id, "--", *COMMANDS[client]] if id else COMMANDS[client]


def caller_identity(
    home: Home, client: str, id: str | None = None, env: Changes | None = None
) -> dict[str, str]:
    """One call from a new process, under `credkeep exec` when `id` is given."""
    return json.loads(home.run(*_command(client, id), env=env, timeout=60).stdout)


class LongLivedClient:
    """One SDK client object that lives until the test ends."""

    def __init__(
        self, home: Home, client: str, id: str | None = None, env: Changes | None = None
    ) -> None:
        require_for(COMMANDS[client])
        self._process = subprocess.Popen(
            [*_command(client, id), "--each-line"],
            env=home.environment(env),
            cwd=home.path,
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            text=True,
        )
        home.cleanup.callback(self.close)

    def attempt(self, timeout: float = 60) -> dict[str, str]:
        """The identity, or {"Error": ...}."""
        print(file=self._process.stdin, flush=True)
        assert select.select([self._process.stdout], [], [], timeout)[0], "the client is silent"
        line = self._process.stdout.readline()
        assert line, f"the client ended with {self._process.wait(5)}"
        return json.loads(line)

    def call(self) -> dict[str, str]:
        answer = self.attempt()
        assert "Error" not in answer, answer["Error"]
        return answer

    def close(self) -> None:
        with self._process:
            self._process.kill()
