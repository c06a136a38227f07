"""Each printed set-up as it is pasted, under real podman, Compose and the devcontainer tool."""

import json
import re

import pytest

from harness import release
from harness.image import ASK, write_image
from harness.namespaces import OTHER_UID
from harness.needs import require
from harness.paths import INSTALLED
from harness.podman import APP, Podman
from harness.two_roles import write_two_roles

pytestmark = [pytest.mark.slow, pytest.mark.timeout(300), pytest.mark.usefixtures("network")]
ROUTES = ["host", "relay", "file"]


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
    require("devcontainer")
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


def test_the_relays_dockerfile_makes_an_image_of_the_static_binary(printed, podman, expect_dev):
    folder = release.unpacked(release.LINUX)
    dockerfile = (folder / "docs/examples/relay.Dockerfile").read_text()
    build = re.search(r"(?m)^#\s+(docker build .*)$", dockerfile)[1]
    podman.run("sh", "-c", f"cd {folder} && {build}")

    text = printed("--relay-image", "credkeep-relay")
    expect_dev(podman.paste(text))
    sidecar = podman.run("podman", "ps", "--quiet").stdout
    expect_dev(podman.paste(text))
    assert podman.run("podman", "ps", "--quiet").stdout == sidecar
