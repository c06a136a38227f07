"""The release archives, and the static binary with nothing around it."""

import hashlib
import json
import shutil

import pytest

from harness import release
from harness.namespaces import require_namespaces
from harness.two_roles import write_two_roles
from harness.waiting import eventually

pytestmark = pytest.mark.slow


@pytest.mark.parametrize("target", [release.LINUX, release.WINDOWS])
def test_an_archive_has_its_checksum_completions_and_manual_pages(target):
    tree = release.unpacked(target)
    [archive] = release.DIST.glob(f"{tree.name}.*")
    line = f"{hashlib.sha256(archive.read_bytes()).hexdigest()}  {archive.name}"
    assert line in (release.DIST / "SHA256SUMS").read_text().splitlines()
    assert len(list((tree / "completions").iterdir())) == 4
    assert "credkeep" in (tree / "man/credkeep-exec.1").read_text()


@pytest.mark.tls
def test_the_static_binary_serves_a_role_from_a_bare_root(home, aws):
    require_namespaces()
    write_two_roles(home, aws)
    root = home.path / "root"
    shutil.copytree(home.path / ".aws", root / ".aws")
    shutil.copy(release.unpacked(release.LINUX) / "credkeep", root)
    home.write(root / "etc/ssl/certs/ca-certificates.crt", aws.ca_bundle.read_bytes())
    env = {"HOME": "/", "CREDKEEP_HOME": None, "CREDKEEP_TEST_CLOCK": None}
    credkeep = ["chroot", root, "/credkeep"]
    daemon = home.start([*credkeep, "serve"], env)
    eventually(lambda: daemon.check_running() or home.run(*credkeep, "status", env=env))
    answer = json.loads(home.run(*credkeep, "process", "dev", env=env).stdout)
    assert aws.whose(answer["AccessKeyId"]) == ["alice", "dev"]
