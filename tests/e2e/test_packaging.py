"""The Cargo metadata and the man pages. `packaging/check` tries the packages themselves."""

import re
import tomllib

from harness.paths import ROOT


def test_the_crate_is_described_and_holds_what_it_names():
    package = tomllib.loads((ROOT / "Cargo.toml").read_text())["package"]
    assert {"description", "license", "rust-version", "keywords", "categories"} <= package.keys()
    assert {"/LICENSE", f"/{package['readme']}"} <= {*package["include"]}
    assert [path for path in package["include"] if not (ROOT / path.lstrip("/")).exists()] == []


def test_every_dependency_is_from_crates_io():
    packages = tomllib.loads((ROOT / "Cargo.lock").read_text())["package"]
    sources = {package.get("source") for package in packages if package["name"] != "credkeep"}
    assert sources == {"registry+https://github.com/rust-lang/crates.io-index"}


def test_each_command_has_a_man_page(credkeep, home):
    credkeep.run("man", "pages")
    listed = credkeep.run("--help").stdout.partition("\nOptions:")[0]
    commands = set(re.findall(r"(?m)^  (\S+)", listed)) - {"help"}
    assert "exec" in commands
    for command in commands:
        page = (home.path / f"pages/credkeep-{command}.1").read_text()
        assert f"credkeep {command}" in page.replace("\\-", "-")
    assert not (home.path / "pages/credkeep-man.1").exists()
