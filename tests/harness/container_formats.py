"""Reads what `credkeep container` prints, as a shell, Compose or an editor would."""

import argparse
import csv
import json
from collections.abc import Callable
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import yaml

from harness.home import Home


@dataclass
class Container:
    image: str
    command: list[str]
    mounts: dict[str, Path]  # read-only binds, by target
    env: dict[str, str]
    network: str = "own"  # or "host", or "sidecar"
    post_start: list[str] = field(default_factory=list)
    sidecar: "Container | None" = None
    name: str | None = field(default=None, compare=False)

    @property
    def folder(self) -> Path:
        return self.mounts["/run/credkeep"]


def _bind(option: str) -> tuple[str, Path]:
    [fields] = csv.reader([option], strict=True)
    values = dict(text.partition("=")[::2] for text in fields)
    assert values.keys() == {"type", "source", "target", "readonly"}, option
    assert values["type"] == "bind"
    return values["target"], Path(values["source"])


def _docker_run(words: list[str]) -> Container:
    parser = argparse.ArgumentParser("docker run", allow_abbrev=False)
    for flag in ("--rm", "--detach"):
        parser.add_argument(flag, action="store_true")
    for option in ("--mount", "--env"):
        parser.add_argument(option, action="append", default=[])
    parser.add_argument("--name")
    parser.add_argument("--network", default="own")
    parser.add_argument("words", nargs="+")
    given = parser.parse_args(words)
    image, *command = given.words
    env = dict(text.split("=", 1) for text in given.env)
    mounts = dict(map(_bind, given.mount))
    return Container(image, command, mounts, env, given.network, name=given.name)


# $mounted is what a running sidecar has at /run/credkeep, and is empty when none runs.
_DOCKER = """
mounted=$1
docker() {
  case $1 in
    run) shift; printf '%s\\0' "$@" END ;;
    exec) [ -n "$mounted" ] && [ "$3 $4 $5" = "credkeep relay --check" ] &&
      [ -e "$mounted/token" ] ;;
    rm) mounted= ;;
    container | start) [ -n "$mounted" ] ;;
    *) exit 1 ;;
  esac
}
"""


def docker_runs(home: Home, text: str, mounted: str = "") -> list[Container]:
    """Pastes the text into a shell whose `docker run` prints its arguments."""
    printed = home.run("sh", "-ec", _DOCKER + text, "sh", mounted).stdout
    return [_docker_run(run.split("\0")) for run in printed.split("\0END\0")[:-1]]


def read_docker(home: Home, text: str) -> Container:
    *sidecars, app = docker_runs(home, text)
    if sidecars:
        [app.sidecar] = sidecars
        assert app.network == f"container:{app.sidecar.name}"
        app.network = "sidecar"
    return app


def _service(service: dict[str, Any]) -> Container:
    def literal(text: str) -> str:
        return text.replace("$$", "$")

    volumes = service["volumes"]
    assert all(volume["type"] == "bind" and volume["read_only"] for volume in volumes)
    return Container(
        service.get("image", ""),
        [literal(word) for word in service.get("command", [])],
        {volume["target"]: Path(literal(volume["source"])) for volume in volumes},
        {name: literal(value) for name, value in service.get("environment", {}).items()},
        service.get("network_mode", "own"),
    )


def compose_config(home: Home, file: Path) -> dict[str, Any]:
    """The file as Compose itself validates and resolves it, which takes no engine."""
    no_engine = {"DOCKER_HOST": f"unix://{home.path}/no-engine", "LC_ALL": "C.UTF-8"}
    command = ["docker-compose", "--project-name", "test", "--file", file, "config"]
    return yaml.safe_load(home.run(*command, env=no_engine, timeout=60).stdout)


def read_compose(home: Home, text: str) -> Container:
    services = compose_config(home, home.write("project/compose.yaml", text.encode()))["services"]
    app = _service(services.pop("app"))
    if services:
        [(name, sidecar)] = services.items()
        assert app.network == f"service:{name}"
        app.network, app.sidecar = "sidecar", _service(sidecar)
    return app


def read_devcontainer(_: Home, text: str) -> Container:
    given = json.loads(text)
    assert given.keys() <= {"image", "mounts", "containerEnv", "runArgs", "postStartCommand"}
    network = {(): "own", ("--network=host",): "host"}[tuple(given.get("runArgs", []))]
    mounts, post_start = dict(map(_bind, given["mounts"])), given.get("postStartCommand", [])
    return Container(given["image"], [], mounts, given["containerEnv"], network, post_start)


READERS: dict[str, Callable[[Home, str], Container]] = {
    "docker": read_docker,
    "compose": read_compose,
    "devcontainer": read_devcontainer,
}
