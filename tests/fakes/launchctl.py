"""A `launchctl` for one agent, as strict as its manual. Its state is in the folder given first.

Files there: `desktop` while the user is logged in at it, `disabled`, `loaded` with a copy of the
plist, `pid`, and `leaving` while a job that was booted out is still loaded.
"""

import os
import plistlib
import signal
import subprocess
import sys
import time
from contextlib import suppress
from pathlib import Path

DOMAIN = f"gui/{os.geteuid()}"
JOB = f"{DOMAIN}/credkeep"
LINGERS = 1.0

folder = Path(sys.argv[1])
desktop, disabled, loaded, pid, leaving = (
    folder / name for name in ("desktop", "disabled", "loaded", "pid", "leaving")
)


def is_running() -> bool:
    try:
        stat = Path(f"/proc/{pid.read_text()}/stat").read_text()
    except (FileNotFoundError, ProcessLookupError):
        return False
    return stat.rpartition(") ")[2][0] != "Z"


def spawn() -> None:
    """As with launchd, a program that cannot be run is no error of the command."""
    agent = plistlib.loads(loaded.read_bytes())
    with open(agent.get("StandardErrorPath", os.devnull), "ab") as errors, suppress(OSError):
        child = subprocess.Popen(
            agent["ProgramArguments"],
            env={"HOME": os.environ["HOME"], **agent["EnvironmentVariables"]},
            stdin=subprocess.DEVNULL,
            stdout=subprocess.DEVNULL,
            stderr=errors,
            start_new_session=True,
        )
        pid.write_text(str(child.pid))


def answer(words: list[str]) -> str | None:
    """The error, if there is one."""
    if leaving.exists() and time.time() > leaving.stat().st_mtime + LINGERS and not is_running():
        leaving.unlink()
        loaded.unlink()
    match words:
        case ["version"]:
            pass
        case _ if not desktop.exists():
            return "Domain does not support specified action"
        case ["print", target] if target == DOMAIN:
            pass
        case ["enable", target] if target == JOB:
            disabled.unlink(missing_ok=True)
        case ["bootstrap", target, plist] if target == DOMAIN:
            if loaded.exists() or disabled.exists():
                return "Bootstrap failed: 5: Input/output error"
            loaded.write_bytes(Path(plist).read_bytes())
            spawn()
        case [_, target] if target != JOB or not loaded.exists():
            return f'Could not find service "{target}"'
        case ["print", _]:
            pass
        case ["kickstart", _]:
            if not is_running():
                spawn()
        case ["bootout", _]:
            leaving.touch()
            if is_running():
                os.kill(int(pid.read_text()), signal.SIGTERM)
        case _:
            return "Unrecognized subcommand"
    return None


with (folder / "calls").open("a") as calls:
    print(sys.argv[2], file=calls)
sys.exit(answer(sys.argv[2:]))
