"""Skips a test that needs what this machine lacks. Under CI, the test fails instead."""

import os
import re
import shutil
from collections.abc import Sequence
from itertools import pairwise
from pathlib import Path
from typing import NoReturn

import pytest

from harness.paths import INSTALLED, SYSTEM_PATH

# Each folder of .clients, and what tests/install needs to fill it.
_CLIENTS = {
    "conda": "micromamba",
    "data": "Python's venv",
    "devcontainer": "--slow, Node.js and npm",
    "go": "go and aws-sdk-go-v2",
    "java": "a JDK",
    "java-sdks": "a JDK",
    "node": "Node.js and npm",
    "released": "the repository's history",
    "serverless": "--slow, Node.js and npm",
    "servers": "--slow and micromamba",
    "tools": "Python's venv",
    "windows": "--slow, micromamba and MinGW",
}
# Each program that a machine may lack, and its Debian package.
_PACKAGES = {
    "age": "age",
    "bwrap": "bubblewrap",
    "chromium": "chromium",
    "curl": "curl",
    "dbus-daemon": "dbus",
    "dbus-send": "dbus",
    "direnv": "direnv",
    "docker-compose": "docker-compose",
    "docker-registry": "docker-registry",
    "fish": "fish",
    "git": "git",
    "gnome-keyring-daemon": "gnome-keyring",
    "htpasswd": "apache2-utils",
    "ip": "iproute2",
    "jq": "jq",
    "node": "nodejs",
    "nsenter": "util-linux",
    "podman": "podman",
    "rg": "ripgrep",
    "secret-tool": "libsecret-tools",
    "setpriv": "util-linux",
    "socat": "socat",
    "sudo": "sudo",
    "systemctl": "systemd",
    "systemd-analyze": "systemd",
    "systemd-socket-activate": "systemd",
    "unshare": "util-linux",
    "wine": "wine",
    "zsh": "zsh",
}


def refuse(why: str) -> NoReturn:
    (pytest.fail if os.environ.get("CI") else pytest.skip)(why)


def require(folder: str) -> None:
    if not (INSTALLED / folder / ".installed").exists():
        refuse(f".clients/{folder} is not installed: tests/install needs {_CLIENTS[folder]} for it")


def require_programs(*programs: str) -> None:
    """For a program that `require_for` cannot see, as one that a shell script starts."""
    for program in programs:
        if not shutil.which(program, path=SYSTEM_PATH):
            refuse(f"{program} is not installed: Debian has it in {_PACKAGES[program]}")


def require_for(command: Sequence[str | Path]) -> None:
    """Covers the program, one that follows `--`, and a path into .clients in any word."""
    words = [os.fsdecode(word) for word in command]
    for before, word in pairwise(["--", *words]):
        if before == "--" and word in _PACKAGES:
            require_programs(word)
            if word == "node":
                require("node")
        for folder in re.findall(rf"{re.escape(str(INSTALLED))}/([\w-]+)", word):
            if folder in _CLIENTS:
                require(folder)
