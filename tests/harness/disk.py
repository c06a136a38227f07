"""A small disk that fills up or turns read-only, in a mount namespace of the test's own."""

import errno
from pathlib import Path

from harness.home import Home

# A wrapper under which file modes bind root too.
WITHOUT_PRIVILEGES = ["unshare", "--map-user=1", "--map-group=1"]

_MOUNT = 'mount -t tmpfs -o size=1m,mode=700 disk "$0" && echo mounted && exec sleep 300'


class Disk:
    """Mounts an empty tmpfs on `folder`, for all that `home` runs from now on."""

    def __init__(self, home: Home, folder: Path) -> None:
        folder.mkdir(0o700, parents=True, exist_ok=True)
        holder = home.start(["unshare", "--map-root-user", "--mount", "sh", "-c", _MOUNT, folder])
        holder.wait_for("mounted")
        enter = ["nsenter", f"--target={holder.pid}", "--user", "--mount", "--preserve-credentials"]
        home.wrapper = [*enter, "env", f"--chdir={home.path}"]
        self._home, self._folder = home, folder
        # The mounted folder, as the test's own process reaches it.
        self.path = Path(f"/proc/{holder.pid}/root{folder}")

    def fill(self) -> None:
        try:
            (self.path / "filler").write_bytes(bytes(2 << 20))
        except OSError as error:
            assert error.errno == errno.ENOSPC

    def make_read_only(self) -> None:
        """A second mount, since one with a file open for writing cannot be remounted."""
        self._home.run("mount", "--bind", "-o", "ro", self._folder, self._folder)

    def mend(self) -> None:
        if (self.path / "filler").exists():
            (self.path / "filler").unlink()
        else:
            self._home.run("mount", "-o", "remount,bind,rw", self._folder)
