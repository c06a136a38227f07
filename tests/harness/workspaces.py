"""Projects, the profiles that they select, and an editor's view of their states."""

import json
from pathlib import Path
from typing import Any

from fakes.aws import FakeAws
from harness.home import Home
from harness.paths import BINARY
from harness.waiting import eventually

Standing = dict[str, Any]


def user_profiles(aws: FakeAws, *names: str) -> dict[str, dict[str, str]]:
    """A profile with keys for each name, whose IAM user has that name too."""
    return {f"profile {name}": aws.iam.add_user(name).profile for name in names}


def make_folder(home: Home, path: str) -> Path:
    (home.path / path).mkdir(parents=True)
    return home.path / path


def make_repository(home: Home, path: str) -> Path:
    return make_folder(home, f"{path}/.git").parent


class Watch:
    """`status --watch --json`, run in the home folder."""

    def __init__(self, home: Home, workspace: Path) -> None:
        self.command = home.start([BINARY, "status", "--watch", "--json"])
        self._workspace = str(workspace)
        self._seen = 0
        self.command.wait_for("\n")

    @property
    def lines(self) -> list[Standing]:
        whole = [json.loads(line) for line in self.command.output.split("\n")[:-1]]
        return [line for line in whole if line["workspace"] == self._workspace]

    def expect(self, *states: str) -> Standing:
        """The next lines must have just these states. Returns the last of them."""
        end = self._seen + len(states)
        lines = eventually(lambda: len(self.lines) >= end and self.lines[self._seen : end])
        assert tuple(line["state"] for line in lines) == states, lines
        self._seen = end
        return lines[-1]

    def until(self, state: str) -> Standing:
        """Passes over lines up to the next one with this state."""
        eventually(lambda: any(line["state"] == state for line in self.lines[self._seen :]))
        self._seen = [line["state"] for line in self.lines].index(state, self._seen)
        return self.expect(state)
