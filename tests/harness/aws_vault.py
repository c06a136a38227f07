"""Puts the stand-in for aws-vault on the PATH."""

import json
import os
from collections.abc import Mapping
from pathlib import Path

from fakes.keys import Key
from harness.home import Home
from harness.paths import PYTHON, ROOT


def install_aws_vault(home: Home, keys: Mapping[str, Key | None]) -> Path:
    """Returns the file of its items. One that is None cannot be read."""
    script = home.write_script(
        "vault/aws-vault", f'exec {PYTHON} -I {ROOT}/tests/fakes/aws_vault.py "$@"'
    )
    home.env["PATH"] += f"{os.pathsep}{script.parent}"
    return home.write(
        "vault.json", json.dumps({name: it and it.document() for name, it in keys.items()})
    )
