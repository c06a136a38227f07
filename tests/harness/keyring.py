"""A real Secret Service: gnome-keyring, on a D-Bus of the test's own."""

from pathlib import Path

from harness.home import Home
from harness.needs import require_programs
from harness.processes import Background
from harness.waiting import eventually

# No service folder is named, so the bus never starts a keyring or a prompt by itself.
_BUS_CONFIG = """
<busconfig>
  <type>session</type>
  <listen>{address}</listen>
  <policy context="default">
    <allow send_destination="*"/>
    <allow receive_sender="*"/>
    <allow own="*"/>
  </policy>
</busconfig>
"""
_SERVICE = "org.freedesktop.secrets"
_LOGIN = "/org/freedesktop/secrets/collection/login"


def start_bus(home: Home) -> None:
    """An empty session bus, for everything that the test runs from now on."""
    address = f"unix:path={home.path}/bus"
    config = home.write("bus.conf", _BUS_CONFIG.format(address=address))
    bus = home.start(["dbus-daemon", f"--config-file={config}", "--nofork", "--print-address"])
    bus.wait_for("guid=")
    home.env["DBUS_SESSION_BUS_ADDRESS"] = address


class Keyring:
    """Running and unlocked. Make it before the daemon starts, which inherits the bus."""

    def __init__(self, home: Home) -> None:
        require_programs("gnome-keyring-daemon", "secret-tool", "dbus-send")
        self._home = home
        self.files: Path = home.path / ".local/share/keyrings"
        self._password = home.write("keyring/password", "test password")
        start_bus(home)
        self.start()

    def start(self) -> None:
        command = 'exec gnome-keyring-daemon --foreground --components=secrets --unlock <"$0"'
        self.daemon: Background = self._home.start(
            ["sh", "-c", command, self._password], {"XDG_RUNTIME_DIR": self._password.parent}
        )
        eventually(lambda: self.daemon.check_running() or self._is_unlocked(), 30)

    def stop(self) -> None:
        """Leaves the bus with no Secret Service. The items stay on disk."""
        self.daemon.close()
        eventually(lambda: not self._is_unlocked())

    def restart(self) -> None:
        """Also the way to unlock, because no prompt can be shown."""
        self.stop()
        self.start()

    def lock(self) -> None:
        lock = "org.freedesktop.Secret.Service.Lock"
        self._call("/org/freedesktop/secrets", lock, f"array:objpath:{_LOGIN}")
        assert self.is_locked()

    def is_locked(self) -> bool:
        return "boolean true" in self._locked_property()

    def lookup(self, name: str) -> str | None:
        """The item that credkeep calls `name`, such as `store:ci` or `secret:okta`."""
        found = self._home.run("secret-tool", "lookup", *_attributes(name), check=False)
        return found.stdout if found.returncode == 0 else None

    def store(self, name: str, value: str) -> None:
        """Replaces an item behind credkeep's back."""
        self._home.run("secret-tool", "store", "--label", name, *_attributes(name), input=value)

    def clear(self, name: str) -> None:
        """Deletes an item behind credkeep's back."""
        self._home.run("secret-tool", "clear", *_attributes(name))

    def _is_unlocked(self) -> bool:
        return "boolean false" in self._locked_property()

    def _locked_property(self) -> str:
        names = "string:org.freedesktop.Secret.Collection", "string:Locked"
        return self._call(_LOGIN, "org.freedesktop.DBus.Properties.Get", *names)

    def _call(self, path: str, method: str, *arguments: str) -> str:
        send = "dbus-send", "--session", "--print-reply", f"--dest={_SERVICE}"
        return self._home.run(*send, path, method, *arguments, check=False).stdout


def _attributes(name: str) -> list[str]:
    return ["service", "credkeep", "username", name]
