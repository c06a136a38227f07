"""A real `systemd --user`, for a user without privileges who owns the test's home."""

import os
import shutil
from pathlib import Path

from harness.enclosure import Enclosure
from harness.home import Home
from harness.namespaces import OTHER_UID, become
from harness.needs import refuse
from harness.waiting import eventually

_SYSTEMD = Path("/lib/systemd/systemd")


class UserManager:
    """From here on, whatever the test runs is run by that user, in the manager's enclosure."""

    def __init__(self, home: Home) -> None:
        if not _SYSTEMD.exists():
            refuse(f"{_SYSTEMD} is not installed")
        self._home = home
        self.binary = home.path / "bin/credkeep"
        self.binary.parent.mkdir()
        runtime = f"/run/user/{OTHER_UID}"
        user = f"tester:x:{OTHER_UID}:{OTHER_UID}::{home.path}:/bin/sh\n"
        users = home.write("passwd", Path("/etc/passwd").read_text() + user, 0o644)
        enclosure = Enclosure(
            home,
            f"""mount --bind {users} /etc/passwd
            mkdir -p /run/systemd/system {runtime} /sys/fs/cgroup/manager
            chmod 755 /run/systemd /run/user; chmod 700 {runtime}
            chown -R {OTHER_UID} {runtime} /sys/fs/cgroup/manager""",
        )
        home.run("chown", "-R", f"{OTHER_UID}:{OTHER_UID}", home.path.parent)
        home.env |= {
            "PATH": f"{self.binary.parent}:/usr/bin:/bin:/usr/sbin:/sbin",
            "XDG_RUNTIME_DIR": runtime,
            "CREDKEEP_HOME": None,
            "DBUS_SESSION_BUS_ADDRESS": None,
        }
        home.wrapper = [*enclosure.enter("manager"), *become(OTHER_UID)]
        manager = home.start([_SYSTEMD, "--user", "--log-target=console"])
        home.cleanup.callback(lambda: print(manager.output[-4000:]))
        home.wrapper = [*enclosure.enter(), *become(OTHER_UID)]
        home.cleanup.callback(setattr, home, "wrapper", ())
        eventually(lambda: manager.check_running() or self.state("default.target") == "active", 60)

    def put_binary(self, source: Path) -> None:
        """By rename, as a package does."""
        os.replace(shutil.copy(source, self.binary.with_suffix(".new")), self.binary)

    def systemctl(self, *arguments: str) -> str:
        return self._home.run("systemctl", "--user", *arguments).stdout.strip()

    def show(self, unit: str, name: str) -> str:
        return self.systemctl("show", "--value", f"--property={name}", unit)

    def state(self, unit: str) -> str:
        return self.show(unit, "ActiveState")

    @property
    def main_pid(self) -> int:
        return int(self.show("credkeep.service", "MainPID"))
