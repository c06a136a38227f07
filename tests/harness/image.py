"""A root file system with a shell and boto3, from this machine's own files."""

import re
import shutil
import subprocess
import sys
import sysconfig
import tarfile
from collections.abc import Iterator
from pathlib import Path

from harness.paths import BINARY, CLIENTS

_PYTHON = Path(sys.executable).resolve()
_PACKAGES = ["boto3", "botocore", "dateutil", "jmespath", "s3transfer", "six", "urllib3"]
_PROGRAMS = ["sh", "cat", "test", "sleep", "env", "id", "uname", "mkdir", "grep", "getent", "sed"]
_UNUSED = re.compile(
    r"/(test|site-packages|dist-packages|idlelib|ensurepip|config-[^/]*|data/[^/]+)/|\.opt-"
)

# Prints the credentials that boto3 finds, as a line of JSON.
ASK = f"echo 0 | PYTHONPATH=/opt/packages {_PYTHON} /opt/client.py"


def _below(folder: Path) -> Iterator[Path]:
    for path in [folder] if folder.is_file() else folder.rglob("*"):
        if path.is_file() and not _UNUSED.search(f"/{path.relative_to(folder)}"):
            yield path


def write_image(archive: Path) -> None:
    packages = Path(sysconfig.get_path("purelib"))
    files = {f"/bin/{name}": Path(shutil.which(name)) for name in _PROGRAMS}
    files |= {str(path): path for path in [_PYTHON, *_below(Path(sysconfig.get_path("stdlib")))]}
    for name in [*_PACKAGES, "time_machine", "_time_machine"]:
        for top in [*packages.glob(name), *packages.glob(f"{name}.*")]:
            files |= {f"/opt/packages/{it.relative_to(packages)}": it for it in _below(top)}
    linked = [it for name, it in files.items() if name.startswith("/bin/") or it.suffix == ".so"]
    needed = subprocess.run(["ldd", BINARY, _PYTHON, *linked], capture_output=True, text=True)
    files |= {path: Path(path) for path in re.findall(r"(/\S+) \(0x", needed.stdout)}
    files["/opt/client.py"] = CLIENTS / "boto3_credentials.py"
    files["/etc/passwd"] = archive.with_name("passwd")
    files["/etc/passwd"].write_text("root:x:0:0::/tmp:/bin/sh\n")

    def readable(entry: tarfile.TarInfo) -> tarfile.TarInfo:
        entry.mode, entry.uid, entry.gid = 0o755, 0, 0
        return entry

    folders = {"/tmp", *(str(above) for name in files for above in Path(name).parents)}
    with tarfile.open(archive, "w", dereference=True) as tar:
        for name in sorted(folders - {"/"}):
            tar.add(archive.parent, name, recursive=False, filter=readable)
        for name, path in files.items():
            tar.add(path, name, filter=readable)
