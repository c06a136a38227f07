"""The Windows binary under Wine, with Python for Windows as its client."""

import fcntl
import json
import os
import shutil
import subprocess
import textwrap
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import Any, BinaryIO

from harness import release
from harness.endpoint import Endpoint
from harness.home import Changes, Home
from harness.needs import require_programs
from harness.paths import INSTALLED


def windows_path(path: Path) -> str:
    return "Z:" + str(path).replace("/", "\\")


PYTHON = windows_path(INSTALLED / "windows/python.exe")
# The space is there on purpose.
PROGRAM = r"C:\Program Files\cred keep\credkeep.exe"
# With random addresses, about one start in a thousand finds a page taken that Windows has fixed.
WINE = ["setarch", "--addr-no-randomize", "wine"]


@contextmanager
def _pipe() -> Iterator[tuple[BinaryIO, BinaryIO]]:
    """With room for all that a command prints. Python under Wine takes no Unix file as a stream."""
    reading, writing = os.pipe()
    fcntl.fcntl(reading, fcntl.F_SETPIPE_SZ, 1 << 20)
    os.set_blocking(reading, False)
    with open(writing, "wb") as writer, open(reading, "rb") as reader:
        yield writer, reader


class Prefix:
    """One Windows, which its tests take turns on."""

    def __init__(self, path: Path) -> None:
        require_programs("wine")
        self.drive = path / "prefix/drive_c"
        self.env = {
            "HOME": str(path),
            "PATH": "/usr/bin:/bin",
            "LANG": "C.UTF-8",
            "TMPDIR": str(path),
            "WINEPREFIX": str(path / "prefix"),
            "WINEDEBUG": "-all",
            # Or Wine would download Mono and Gecko, and write menus.
            "WINEDLLOVERRIDES": "mscoree=;mshtml=;winemenubuilder.exe=",
            "WINEPATH": windows_path(INSTALLED / "windows/Library/bin")
            + r";C:\Program Files\cred keep;C:\tools",
        }
        (path / "prefix").mkdir()
        self._quietly("wineserver", "--persistent=600")
        self._quietly(*WINE, "wineboot", "--init")
        shim = INSTALLED / "windows/wine/bcryptprimitives.dll"
        shutil.copy(shim, self.drive / "windows/system32")
        folder = self.drive / "Program Files/cred keep"
        folder.mkdir()
        shutil.copy(release.unpacked(release.WINDOWS) / "credkeep.exe", folder)
        [self.profile] = [it for it in (self.drive / "users").iterdir() if it.name != "Public"]

    def _quietly(self, *command: str) -> None:
        quiet = subprocess.DEVNULL
        subprocess.run(command, env=self.env, stdout=quiet, stderr=quiet, timeout=200, check=True)

    def close(self) -> None:
        self._quietly("wineserver", "--kill")
        self._quietly("wineserver", "--wait")


class Windows:
    """A user with no files yet. `home` writes them."""

    def __init__(self, prefix: Prefix, variables: Mapping[str, str]) -> None:
        self._prefix = prefix
        self.local = prefix.profile / "AppData/Local"
        self.tools = prefix.drive / "tools"
        left = [self.local / "credkeep", self.local / "AWSToolkit", prefix.profile / ".aws"]
        for folder in [*left, self.tools]:
            shutil.rmtree(folder, ignore_errors=True)
        self.tools.mkdir()
        self.home = Home(prefix.profile, {})
        self.home.settings = self.local / "credkeep/config"
        self.home.env = {**prefix.env, **variables, "CREDKEEP_LOG": "debug"}

    def run(
        self,
        *command: str,
        env: Changes | None = None,
        input: str = "",
        check: bool = True,
        timeout: float = 90,
    ) -> subprocess.CompletedProcess[str]:
        """It waits for no end of output, since a daemon under Wine keeps the Unix pipes open."""
        with _pipe() as (out, read_out), _pipe() as (err, read_err):
            code = subprocess.run(
                [*WINE, *command],
                env=self.home.environment(env),
                cwd=self.home.path,
                input=input.encode(),
                stdout=out,
                stderr=err,
                timeout=timeout,
                start_new_session=True,
            ).returncode
            said = [(it.read() or b"").decode(errors="replace") for it in (read_out, read_err)]
        assert not check or code == 0, f"{command} ended with {code}:\n{''.join(said)}"
        return subprocess.CompletedProcess(command, code, *said)

    def credkeep(self, *arguments: str, **options: Any) -> subprocess.CompletedProcess[str]:
        return self.run(PROGRAM, *arguments, **options)

    def json(self, *arguments: str, **options: Any) -> Any:
        return json.loads(self.credkeep(*arguments, **options).stdout)

    def fails(self, *arguments: str, **options: Any) -> str:
        result = self.credkeep(*arguments, check=False, **options)
        assert result.returncode != 0, result.stdout
        return result.stderr

    def endpoint(self, id: str) -> Endpoint:
        variables = self.json("env", id, "--format=json")
        names = ["AWS_CONTAINER_CREDENTIALS_FULL_URI", "AWS_CONTAINER_AUTHORIZATION_TOKEN"]
        return Endpoint(*map(variables.get, names))

    def tool(self, name: str, text: str) -> str:
        """Writes a script into a folder on the PATH, and returns its Windows path."""
        path = self.tools / name
        path.parent.mkdir(exist_ok=True)
        path.write_bytes(textwrap.dedent(text).replace("\n", "\r\n").encode())
        return "C:\\tools\\" + name.replace("/", "\\")

    def python(self, script: str, *arguments: str, under: str | None = None, **options: Any) -> str:
        """What the script prints, under `exec` if that has an id."""
        prefix = [PROGRAM, "exec", under, "--"] if under else []
        script = self.tool("script.py", script)
        return self.run(*prefix, PYTHON, script, *arguments, **options).stdout.strip()

    def close(self) -> None:
        self.credkeep("stop", check=False)
        if (log := self.local / "credkeep/state/daemon.log").exists():
            print(log.read_text(errors="replace")[-3000:])
