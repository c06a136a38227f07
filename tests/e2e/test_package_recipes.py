"""The manual's CodeArtifact recipes, with the real pip, uv, npm and cargo, and a real registry."""

import subprocess
import sys
from pathlib import Path

import pytest

from harness.files import holding
from harness.manual import PAGES
from harness.needs import require
from harness.paths import INSTALLED, ROOT
from harness.registry import Registry
from harness.times import HOUR
from harness.two_roles import write_two_roles

HOST = "shop-111111111111.d.codeartifact.eu-west-1.amazonaws.com"


@pytest.mark.slow
@pytest.mark.timeout(300)
def test_each_tool_installs_and_leaves_the_token_in_no_file(network, home, aws, clock, credkeep):
    require("servers")
    require("node")
    write_two_roles(home, aws)
    registry, page = Registry(home, aws), PAGES["tools"]
    [script] = (block for block in page.blocks("sh") if HOST in block)
    export, host, *lines = script.replace(HOST, registry.host).splitlines()
    for name in ".npmrc", ".cargo/config.toml":
        home.write(f"app/{name}", page.files()[name].replace(HOST, registry.host))
    app = home.write("app/package.json", "{}").parent
    home.write("app/pyproject.toml", '[project]\nname = "app"\nversion = "1"\n')
    home.write("app/Cargo.toml", '[package]\nname = "app"\nversion = "1.0.0"\nedition = "2024"\n')
    home.write("app/src/lib.rs", "")
    home.run(sys.executable, "-m", "venv", "venv")
    # Not rustup's link, which would look for a toolchain in this home.
    rust = subprocess.check_output(["rustc", "--print", "sysroot"], cwd=ROOT, text=True).strip()
    folders = [home.path / "venv/bin", Path(rust, "bin"), home.env["PATH"], INSTALLED / "venv/bin"]
    trust = ["PIP_CERT", "SSL_CERT_FILE", "npm_config_cafile", "CARGO_HTTP_CAINFO"]
    home.env |= dict.fromkeys(trust, str(registry.ca_bundle)) | {
        "PATH": ":".join(map(str, folders)),
        "TMPDIR": str(home.write("tmp/keep", "").parent),
    }

    def run(*script, **options):
        return home.run("sh", "-ec", "\n".join(script), cwd=app, timeout=90, **options)

    installed = {
        "pip": "venv/lib/*/site-packages/cart.py",
        "uv": "app/.venv/lib/*/site-packages/cart.py",
        "npm": "app/node_modules/cart/package.json",
        "cargo": ".cargo/registry/cache/*/cart-1.0.0.crate",
    }
    for line, (tool, path) in zip(lines, installed.items(), strict=True):
        # Each finds the last one's session over.
        clock.advance(2 * HOUR)
        if tool == "cargo":
            run(line, "cargo fetch")
        else:
            assert run("SHOP_TOKEN=wrong", "export SHOP_TOKEN", host, line, check=False).returncode
            run(export, host, line)
        assert list(home.path.glob(path)), tool

    assert set(registry.downloads) == aws.codeartifact.tokens.keys()
    assert len(aws.codeartifact.tokens) == 4
    tokens = [token[:40] for token in aws.codeartifact.tokens]
    files = (path for path in home.path.rglob("*") if not path.is_symlink())
    assert holding(files, *tokens) == []
