"""Each printed set-up as it is pasted, under real podman, Compose and the devcontainer tool."""

import json
import os
import re
import shlex
import shutil
import subprocess
from pathlib import Path

import pytest

from harness.enclosure import own_network
from harness.image import ASK, write_image
from harness.namespaces import OTHER_UID
from harness.paths import INSTALLED, ROOT
from harness.podman import APP, Podman
from harness.programs import require
from harness.two_roles import write_two_roles

pytestmark = [pytest.mark.slow, pytest.mark.timeout(300)]
ROUTES = ["host", "relay", "file"]


@pytest.fixture(autouse=True)
def network():
    with own_network():
        yield


@pytest.fixture(scope="module")
def archive(tmp_path_factory):
    path = tmp_path_factory.mktemp("image") / "root.tar"
    write_image(path)
    yield path
    path.unlink()


@pytest.fixture
def podman(network, home, aws, archive):
    write_two_roles(home, aws)
    podman = Podman(home, archive)
    podman.provide("debian:stable", "debian:stable-slim", "debian:bookworm-slim")
    return podman


@pytest.fixture
def printed(podman, credkeep):
    return lambda *options: credkeep.run("container", "dev", "--image", APP, *options).stdout


@pytest.fixture
def expect_dev(aws):
    def expect_dev(result, uid=OTHER_UID):
        answer = json.loads(re.search(r'(?m)\{"(keys|Error)".*', result.stdout)[0])
        assert "Error" not in answer, answer["Error"]
        assert aws.whose(answer["keys"]["aws_access_key_id"]) == ["alice", "dev"]
        assert (answer["region"], answer["uid"]) == ("eu-west-1", uid)

    return expect_dev


@pytest.mark.parametrize("via", ROUTES)
def test_the_docker_form_works_across_a_restart(via, printed, podman, credkeep, expect_dev):
    text = printed("--via", via)
    expect_dev(podman.paste(text))
    sidecars = podman.run("podman", "ps", "--quiet").stdout
    credkeep.run("stop")
    credkeep.run("check", "dev")
    expect_dev(podman.paste(text, "fish"))
    assert podman.run("podman", "ps", "--quiet").stdout == sidecars


@pytest.mark.parametrize("via", ROUTES)
def test_the_compose_form_works(via, printed, podman, home, expect_dev):
    file = home.write("project/compose.yaml", printed("--via", via, "--format=compose").encode())
    podman.serve()
    podman.run("docker-compose", "--file", file, "up", "--detach")
    podman.run("podman", "wait", "project_app_1")
    expect_dev(podman.run("podman", "logs", "project_app_1"))


@pytest.mark.parametrize("via", ROUTES)
def test_the_devcontainer_form_works(via, podman, credkeep, home, expect_dev):
    require("devcontainer", "--slow")
    text = credkeep.run("container", "dev", "--via", via, "--format=devcontainer").stdout
    project = home.write("project/.devcontainer/devcontainer.json", text.encode()).parents[1]
    # The tool downloads this list unless it has a recent one.
    empty = json.dumps({"disallowedFeatures": [], "featureAdvisories": []})
    home.write("engine/devcontainercli-root/control-manifest.json", empty)
    tool = INSTALLED / "devcontainer/node_modules/.bin/devcontainer"
    where = ["--workspace-folder", project]
    assert "Failed to fetch" not in podman.run(tool, "up", *where).stderr
    expect_dev(podman.run(tool, "exec", *where, "sh", "-c", ASK), uid=0)


@pytest.mark.parametrize("attached", [False, True], ids=["alone", "app attached"])
def test_pasting_again_replaces_the_sidecar_of_a_revoked_grant(
    attached, printed, podman, credkeep, expect_dev
):
    text = printed()
    expect_dev(podman.paste(text))
    [sidecar] = podman.names()
    if attached:
        detached = text.replace("docker run --rm", "docker run --detach --name app")
        podman.paste(f"{detached.rstrip()} sleep 600")
    credkeep.run("revoke", "--all")

    again = podman.paste(printed())
    expect_dev(again)
    if attached:
        assert "dependent containers" in again.stderr
        assert "already in use" not in again.stderr
        assert "Error" in podman.run("podman", "exec", "app", "sh", "-c", ASK).stdout
        podman.run("podman", "rm", "--force", "--time=0", "app")
        [old] = set(podman.names()) - {sidecar}
        assert old.startswith(f"{sidecar}-replaced-")
    else:
        assert podman.names() == [sidecar]


@pytest.mark.timeout(1500)
def test_the_relays_dockerfile_builds_an_image_that_relays(printed, podman, home, expect_dev):
    """The Rust image is this machine's toolchain, which builds without --release, for speed."""
    dockerfile = ROOT / "docs/examples/relay.Dockerfile"
    podman.provide(re.search(r"FROM (rust:\S+)", dockerfile.read_text())[1])
    toolchain = subprocess.check_output(["rustc", "--print=sysroot"], cwd=ROOT, text=True).strip()
    cargo_home = Path(os.environ.get("CARGO_HOME", Path.home() / ".cargo"))
    target = ROOT / os.environ.get("CARGO_TARGET_DIR", "target")
    cargo = home.write_script(
        "toolchain/cargo",
        f"""
        set -e
        [ "$1 $2" = "build --release" ]
        shift 2
        export PATH={shlex.quote(toolchain)}/bin:/usr/bin CARGO_HOME={shlex.quote(str(cargo_home))}
        rm -f /warm/debug/credkeep
        CARGO_INCREMENTAL=0 cargo build --offline --target-dir /warm "$@"
        install -D /warm/debug/credkeep target/release/credkeep
        """,
    )
    system = ["/usr/bin", "/usr/lib", "/usr/include", "/lib", "/etc/alternatives", toolchain]
    volumes = [
        *(f"{path}:{path}:ro" for path in system),
        f"{cargo.parent}:/usr/local/sbin:ro",
        # What the build writes to these two is thrown away.
        f"{cargo_home}:{cargo_home}:O",
        f"{target}:/warm:O",
    ]
    context = home.path / "context"
    listed = subprocess.check_output(["git", "ls-files", "-z"], cwd=ROOT, text=True)
    for name in filter(None, listed.split("\0")):
        (context / name).parent.mkdir(parents=True, exist_ok=True)
        shutil.copy(ROOT / name, context / name)
    build = re.search(r"(?m)^#\s+(docker build .*) \.$", dockerfile.read_text())[1]
    options = shlex.join(["--network=none", *(f"--volume={volume}" for volume in volumes)])
    podman.run("sh", "-c", f"cd {context} && {build} {options} .", timeout=1400)

    expect_dev(podman.paste(printed("--relay-image", "credkeep-relay")))
