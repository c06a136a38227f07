"""A temporary HOME, with an environment that inherits nothing."""

import os
import subprocess
import textwrap
from collections.abc import Iterator, Mapping
from contextlib import ExitStack, contextmanager
from itertools import count
from pathlib import Path

from harness.needs import require_for
from harness.paths import BINARY, SYSTEM_PATH
from harness.processes import Background, Command

# Text, which is dedented; exact bytes; or sections: {"profile dev": {"region": "eu-west-1"}}.
Content = str | bytes | Mapping[str, Mapping[str, object]]
# Changes to the environment, where None unsets.
Changes = Mapping[str, str | Path | None]


class Home:
    def __init__(self, path: Path, variables: Mapping[str, str]) -> None:
        self.path = path
        self.config = path / ".aws/config"
        self.credentials = path / ".aws/credentials"
        self.credkeep_home = path / "credkeep"
        self.settings = self.credkeep_home / "config"
        self.state = self.credkeep_home / "state"
        self.cleanup = ExitStack()
        # Goes before every command, as `prlimit` or `nsenter` does.
        self.wrapper: Command = ()
        self._log_numbers = count()
        self.env = {
            "PATH": f"{BINARY.parent}{os.pathsep}{SYSTEM_PATH}",
            "HOME": str(path),
            "CREDKEEP_HOME": str(self.credkeep_home),
            "CREDKEEP_LOG": "trace",
            # Unset, D-Bus clients fall back to the bus that holds the developer's own keyring.
            "DBUS_SESSION_BUS_ADDRESS": f"unix:path={path}/no-bus",
            **variables,
        }

    def write(self, path: str | Path, content: Content, mode: int = 0o600) -> Path:
        """Writes in place, at a path relative to the home."""
        path = self.path / path
        path.parent.mkdir(0o700, parents=True, exist_ok=True)
        with open(path, "wb", opener=lambda name, flags: os.open(name, flags, mode)) as file:
            file.write(_render(content))
        return path

    def replace(self, path: str | Path, content: Content) -> Path:
        """Saves by rename, as most editors do."""
        return self.write(f"{path}.draft", content).replace(self.path / path)

    def write_config(self, content: Content) -> Path:
        return self.write(self.config, content)

    def write_credentials(self, content: Content) -> Path:
        return self.write(self.credentials, content)

    def write_settings(self, content: Content) -> Path:
        return self.write(self.settings, content)

    def write_script(self, path: str | Path, body: str) -> Path:
        return self.write(path, f"#!/bin/sh\n{textwrap.dedent(body)}\n", 0o700)

    def environment(self, changes: Changes | None = None) -> dict[str, str]:
        merged = {**self.env, **(changes or {})}
        return {name: str(value) for name, value in merged.items() if value is not None}

    def run(
        self,
        *command: str | Path,
        env: Changes | None = None,
        input: str = "",
        cwd: Path | None = None,
        check: bool = True,
        timeout: float = 30,
    ) -> subprocess.CompletedProcess[str]:
        """Runs a program to its end, with no terminal. It must succeed unless `check` is off."""
        result = subprocess.run(
            self._whole(command),
            env=self.environment(env),
            cwd=cwd or self.path,
            input=input,
            capture_output=True,
            encoding="utf-8",
            errors="replace",
            timeout=timeout,
            start_new_session=True,
        )
        assert not check or result.returncode == 0, (
            f"{command} ended with {result.returncode}:\n{result.stdout}{result.stderr}"
        )
        return result

    def start(self, command: Command, env: Changes | None = None) -> Background:
        """Leaves a program running until the test ends."""
        log = self.write(f"output/{next(self._log_numbers)}.log", "")
        child = Background(self._whole(command), self.environment(env), log, self.path)
        self.cleanup.callback(child.close)
        return child

    @contextmanager
    def wrapped(self, *wrapper: str) -> Iterator[None]:
        """Adds to the wrapper, for what is started inside the block."""
        before, self.wrapper = self.wrapper, [*self.wrapper, *wrapper]
        try:
            yield
        finally:
            self.wrapper = before

    def close(self) -> None:
        self.cleanup.close()

    def _whole(self, command: Command) -> Command:
        require_for(self.wrapper)
        require_for(command)
        return [*self.wrapper, *command]


def _render(content: Content) -> bytes:
    if isinstance(content, bytes):
        return content
    if isinstance(content, str):
        return textwrap.dedent(content).removeprefix("\n").encode()
    return "\n".join(
        f"[{header}]\n" + "".join(f"{key} = {value}\n" for key, value in section.items())
        for header, section in content.items()
    ).encode()
