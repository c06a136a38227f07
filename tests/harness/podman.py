"""Real podman, with an empty store and no registry, which also answers as `docker`."""

import json
import os
import subprocess
from pathlib import Path
from typing import Any

from harness.enclosure import Enclosure
from harness.home import Home
from harness.image import ASK
from harness.namespaces import OTHER_UID
from harness.needs import require_for, require_programs
from harness.waiting import eventually

APP = "localhost/app"

# crun refuses a machine with both kinds of cgroup, and the default limits can exceed the host's.
_CONTAINERS = """
[containers]
pids_limit = 0
default_ulimits = ["nofile=1024:1024", "nproc=1024:1024"]
log_driver = "k8s-file"
[engine]
runtime = "runc"
cgroup_manager = "cgroupfs"
events_logger = "file"
[network]
network_config_dir = "/run/networks"
"""
# The devcontainer tool waits for a start event, which a busy machine can log before it listens.
_DOCKER = """
[ "$1" != events ] || set -- "$@" --since=10m
exec podman "$@"
"""
_STORAGE = """
[storage]
driver = "overlay"
runroot = "/run/containers/storage"
graphroot = "/var/lib/containers/storage"
"""


class Podman:
    def __init__(self, home: Home, archive: Path) -> None:
        require_programs("podman")
        self._home = home
        # It keeps its store, its caches and its addresses under /var/lib.
        store = home.path / "var-lib"
        store.mkdir()
        self._enclosure = Enclosure(home, f"mount --bind {store} /var/lib; mkdir /run/networks")
        docker = home.write_script("engine/docker", _DOCKER)
        self._env = {
            "PATH": f"{docker.parent}{os.pathsep}{home.env['PATH']}",
            "CONTAINERS_CONF": home.write("engine/containers.conf", _CONTAINERS),
            "CONTAINERS_STORAGE_CONF": home.write("engine/storage.conf", _STORAGE),
            "DOCKER_HOST": f"unix://{home.path}/engine/socket",
            "TMPDIR": docker.parent,
            "LC_ALL": "C.UTF-8",
        }
        settings = [
            "ENV PATH=/usr/local/sbin:/usr/local/bin:/usr/bin:/bin",
            "ENV AWS_EC2_METADATA_DISABLED=true",
            f"CMD {json.dumps(['sh', '-c', ASK])}",
        ]
        changes = [f"--change={setting}" for setting in settings]
        self.run("podman", "import", *changes, f"--change=USER {OTHER_UID}", archive, APP)
        self.run("podman", "import", *changes[:2], archive, "base")

    def run(self, *command: str | Path, **options: Any) -> subprocess.CompletedProcess[str]:
        """Takes the options of `Home.run`."""
        require_for(command)
        options = {"timeout": 120, **options}
        return self._home.run(*self._enclosure.enter(), *command, env=self._env, **options)

    def provide(self, *names: str) -> None:
        """Has the image with a shell stand for these of the registry's."""
        self.run("podman", "tag", "base", *names)

    def paste(self, text: str, shell: str = "sh") -> subprocess.CompletedProcess[str]:
        return self.run(shell, "-c", text)

    def names(self) -> list[str]:
        return sorted(self.run("podman", "ps", "--all", "--format={{.Names}}").stdout.split())

    def serve(self) -> None:
        """Docker's API, which Compose needs."""
        command = ["podman", "system", "service", "--time=0", self._env["DOCKER_HOST"]]
        service = self._home.start([*self._enclosure.enter(), *command], self._env)
        socket = self._home.path / "engine/socket"
        eventually(lambda: service.check_running() or socket.exists(), timeout=60)
