"""Where the programs under test are."""

import os
import shutil
from pathlib import Path

ROOT = Path(__file__).resolve().parents[2]
INSTALLED = ROOT / ".clients"
CLIENTS = ROOT / "tests/clients"
PYTHON = INSTALLED / "venv/bin/python"
BINARY = Path(os.environ.get("CREDKEEP_BIN", ROOT / "target/debug/credkeep")).absolute()

_NODE = Path(shutil.which("node") or "/usr/bin/node")
# Where a test finds every program but the binary.
SYSTEM_PATH = os.pathsep.join(["/usr/bin", "/bin", "/usr/sbin", "/sbin", str(_NODE.parent)])
