"""systemd's own parser and activation, and a `systemctl` that only records."""

import codecs
import os
import re
from dataclasses import dataclass
from pathlib import Path

from harness.home import Changes, Home
from harness.processes import Background, Command

UNITS = ["credkeep.service", "credkeep.socket"]

_SYSTEMCTL = """
folder=$(dirname "$0")
echo "$*" >>"$folder/calls"
[ -f "$folder/fail-$2" ] || exit 0
cat "$folder/fail-$2" >&2
exit 1
"""


class Systemctl:
    """First on the PATH of everything that the test runs, so that no real manager is called."""

    def __init__(self, home: Home) -> None:
        self._folder = home.write_script("stand-in/systemctl", _SYSTEMCTL).parent
        self.forget()
        home.env["PATH"] = f"{self._folder}{os.pathsep}{home.env['PATH']}"

    @property
    def calls(self) -> list[str]:
        lines = (self._folder / "calls").read_text().splitlines()
        assert all(line.startswith("--user ") for line in lines), lines
        return [line.removeprefix("--user ") for line in lines]

    def forget(self) -> None:
        (self._folder / "calls").write_text("")

    def fail(self, verb: str, message: str) -> None:
        (self._folder / f"fail-{verb}").write_text(message)


@dataclass
class Units:
    """The service and its socket, as systemd read them."""

    command: list[str]
    environment: dict[str, str]
    dump: str

    def setting(self, name: str) -> str:
        return re.search(rf"(?m)^\t\t{name}: (.*)", self.dump)[1]


def read_units(home: Home, folder: Path) -> Units:
    """Fails on any complaint of `systemd-analyze verify`, which needs no running manager."""
    runtime = home.path / "analyze"
    runtime.mkdir(0o700, exist_ok=True)
    verify = ["systemd-analyze", "--user", "verify", *(folder / name for name in UNITS)]
    complaints = home.run(*verify, env={"XDG_RUNTIME_DIR": runtime}).stderr
    assert "credkeep." not in complaints, complaints
    dump = home.run(*verify, env={"XDG_RUNTIME_DIR": runtime, "SYSTEMD_LOG_LEVEL": "debug"}).stdout
    line = re.search(r"-> ExecStart:\n\t+Command Line: (.*)", dump)[1]
    words = re.findall(r'"((?:\\.|[^"\\])*)"|(\S+)', line)
    variables = re.findall(r"(?s)\t\tEnvironment: (\w+)=(.*?)\n(?=\t\t)", dump)
    return Units([bare or _unescape(quoted) for quoted, bare in words], dict(variables), dump)


def _unescape(word: str) -> str:
    def plain(escape: re.Match[str]) -> str:
        return codecs.decode(escape[0], "unicode_escape") if escape[1].isalnum() else escape[1]

    return re.sub(r"\\([0-7]{3}|.)", plain, word)


def activate(home: Home, address: str, command: Command, env: Changes | None = None) -> Background:
    """Listens on `address`, and becomes `command` at the first connection."""
    passed = [f"--setenv={name}={value}" for name, value in home.environment(env).items()]
    child = home.start(["systemd-socket-activate", f"--listen={address}", *passed, *command])
    child.wait_for("Listening on")
    return child
