"""A running agent, and the person who widens it."""

import json
import select
import subprocess
from contextlib import suppress

from fakes.aws import FakeAws
from fakes.keys import Key
from harness.bucket import TRY_THE_BUCKET, add_bucket
from harness.credkeep import Credkeep
from harness.home import Home
from harness.paths import BINARY
from harness.profiles import role
from harness.sign_in import SESSION, exit_code, sso_profile
from harness.waiting import eventually


def write_identities(home: Home, aws: FakeAws) -> Key:
    """`admin` at a portal, and `role` on alice's keys in `base`."""
    alice = aws.iam.add_user("alice")
    aws.portal.assign("Admin")
    aws.portal.write_cache(home.path, "corp")
    home.write_credentials({"base": alice.profile})
    profiles = {"profile admin": sso_profile("Admin"), "profile role": role(aws, "role")}
    home.write_config(SESSION | profiles)
    home.env["USER"] = "al ice"
    add_bucket(home, aws)
    return alice


class Agent:
    """One boto3 client under `credkeep agent`, which lives until the test ends."""

    def __init__(self, home: Home, *arguments: str) -> None:
        script = 'echo $$; echo "$AWS_CONFIG_FILE"; exec "$@"'
        self.process = subprocess.Popen(
            [BINARY, "agent", *arguments, "--", "sh", "-c", script, "sh", *TRY_THE_BUCKET, "-"],
            env=home.environment(),
            cwd=home.path,
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            stderr=subprocess.PIPE,
            bufsize=0,
        )
        home.cleanup.callback(self.end)
        self.command_pid = int(self._line())
        self.folder = (home.path / self._line()).parent

    def _line(self) -> str:
        assert select.select([self.process.stdout], [], [], 60)[0], "the agent is silent"
        line = self.process.stdout.readline()
        assert line, self.end()
        return line.decode().strip()

    def may(self) -> list[str]:
        self.process.stdin.write(b"\n")
        return self._line().split()

    def key_id(self) -> str:
        def read() -> str | None:
            with suppress(FileNotFoundError):
                return json.loads((self.folder / "credentials.json").read_text())["AccessKeyId"]

        return eventually(read)

    def end(self) -> str:
        """Its stderr."""
        return "" if self.process.stdin.closed else self.process.communicate(timeout=30)[1].decode()


def allow(credkeep: Credkeep, *arguments: str, answer: str = "y", code: int = 0) -> str:
    """What the person was shown before they answered."""
    terminal = credkeep.on_terminal("allow", *arguments)
    terminal.expect(r"\[y/N\]")
    shown = terminal.before
    terminal.sendline(answer)
    assert exit_code(terminal) == code, terminal.before
    return shown
