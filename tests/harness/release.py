"""The archives that `tests/run --slow` has packed from debug builds."""

import atexit
import os
import shutil
import tempfile
from functools import cache
from pathlib import Path

from harness.needs import refuse
from harness.paths import ROOT

LINUX = "x86_64-unknown-linux-musl"
WINDOWS = "x86_64-pc-windows-gnu"
DIST = Path(os.environ.get("CREDKEEP_DIST", ROOT / "target/test-dist"))


@cache
def unpacked(target: str) -> Path:
    archives = list(DIST.glob(f"credkeep-*-{target}.*"))
    if not archives:
        refuse(f"{DIST} has no archive for {target}: tests/run --slow packs it")
    assert len(archives) == 1, archives
    folder = Path(tempfile.mkdtemp(prefix="ck-release-"))
    atexit.register(shutil.rmtree, folder)
    shutil.unpack_archive(archives[0], folder)
    [tree] = folder.iterdir()
    return tree
