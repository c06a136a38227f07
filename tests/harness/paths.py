"""Where the programs under test are."""

import os
from pathlib import Path

ROOT = Path(__file__).resolve().parents[2]
INSTALLED = ROOT / ".clients"
CLIENTS = ROOT / "tests/clients"
PYTHON = INSTALLED / "venv/bin/python"
BINARY = Path(os.environ.get("CREDKEEP_BIN", ROOT / "target/debug/credkeep")).absolute()
