"""One pass through the binary with boto3 and the fakes, which runs on any system.

python tests/smoke.py BINARY
"""

import os
import subprocess
import sys
import tempfile
from contextlib import closing
from pathlib import Path

from fakes.aws import FakeAws
from fakes.clock import Clock

WHO = "import boto3; print(boto3.client('sts').get_caller_identity()['Arn'])"
KEPT = ["PATH", "SYSTEMROOT", "COMSPEC", "TEMP", "TMP"]


def check(binary: str, home: Path, aws: FakeAws) -> None:
    env = {name: os.environ[name] for name in KEPT if name in os.environ} | aws.variables
    env |= dict.fromkeys(["HOME", "USERPROFILE", "LOCALAPPDATA", "CREDKEEP_HOME"], str(home))

    def run(*arguments: str) -> str:
        return subprocess.check_output([binary, *arguments], env=env, text=True, timeout=120)

    def expect(role: str) -> None:
        arn = run("exec", "dev", "--", sys.executable, "-c", WHO)
        assert f":assumed-role/{role}/" in arn, arn

    def save(role: str) -> None:
        lines = ["[profile dev]", f"role_arn = {aws.iam.add_role(role)}", "source_profile = base"]
        (home / "draft").write_text("\n".join(lines))
        (home / "draft").replace(home / ".aws/config")

    (home / ".aws").mkdir()
    keys = [f"{name} = {value}" for name, value in aws.iam.add_user("alice").profile.items()]
    (home / ".aws/credentials").write_text("\n".join(["[base]", *keys]))
    try:
        save("first")
        expect("first")
        save("second")
        expect("second")
        run("stop")
        expect("second")
    finally:
        run("stop")


if __name__ == "__main__":
    # A Unix socket's path is short, and macOS's own temporary folder is long.
    short = "/tmp" if os.name == "posix" else None
    with (
        tempfile.TemporaryDirectory(dir=short, ignore_cleanup_errors=True) as folder,
        closing(FakeAws(Clock())) as fakes,
    ):
        check(os.path.abspath(sys.argv[1]), Path(folder), fakes)
    print("ok")
