"""The text that `container` prints, and the examples that must agree with it."""

import json
import os
import re

import pytest

from harness.container_formats import (
    READERS,
    compose_config,
    docker_runs,
    read_compose,
    read_devcontainer,
)
from harness.paths import BINARY, ROOT
from harness.two_roles import secrets_issued, write_two_roles

EXAMPLES = ROOT / "docs/examples"


@pytest.fixture(autouse=True)
def alice(home, aws):
    return write_two_roles(home, aws)


@pytest.fixture
def printed(credkeep):
    return lambda *arguments: credkeep.run("container", *arguments).stdout


@pytest.mark.parametrize("via", ["host", "relay", "file"])
def test_the_formats_agree_and_hold_no_secret(via, printed, credkeep, home, aws):
    home.env["CREDKEEP_HOME"] = str(home.path / """it's a, "b" $HOME #é\\: x""")
    texts = {format: printed("dev", "--via", via, "--format", format) for format in READERS}
    docker, compose, devcontainer = (READERS[name](home, text) for name, text in texts.items())
    assert docker == compose
    assert (devcontainer.env, devcontainer.folder) == (docker.env, docker.folder)
    assert docker.folder.is_relative_to(home.env["CREDKEEP_HOME"])
    assert docker.network == {"host": "host", "relay": "sidecar", "file": "own"}[via]

    mounted = {*docker.mounts.values(), *devcontainer.mounts.values()}
    assert mounted <= {docker.folder, BINARY.resolve()}
    secrets = secrets_issued(aws)
    if via != "file":
        assert docker.env["AWS_CONTAINER_AUTHORIZATION_TOKEN_FILE"] == "/run/credkeep/token"
        secrets.append((docker.folder / "token").read_text())
        assert secrets[-1] == secrets[-1].strip()
    assert not any(secret in text for secret in secrets for text in texts.values())
    [grant] = credkeep.json("grant", "--list", "--json")
    assert (grant["kind"], grant["ids"]) == (via, ["profile:dev"])


def test_the_default_on_linux_is_the_relay(printed):
    assert printed("dev") == printed("dev", "--via", "relay", "--format", "docker")


def test_the_text_stays_true_after_a_restart_and_a_new_grant(printed, credkeep):
    first = printed("dev")
    credkeep.run("stop")
    assert printed("dev") == first
    credkeep.run("revoke", "--all")
    assert printed("dev") == first


def test_a_running_sidecar_is_reused_until_its_folder_is_revoked(printed, credkeep, home):
    text = printed("dev")
    sidecar, app = docker_runs(home, text)
    # Like a mount, a descriptor keeps the folder that it was opened on.
    descriptor = os.open(sidecar.folder, os.O_RDONLY)
    home.cleanup.callback(os.close, descriptor)
    mounted = f"/proc/{os.getpid()}/fd/{descriptor}"
    assert docker_runs(home, text, mounted) == [app]
    credkeep.run("revoke", "--all")
    assert docker_runs(home, printed("dev"), mounted) == [sidecar, app]


def test_each_id_and_region_has_its_own_folder(printed, home):
    asked = [["dev"], ["prod"], ["dev", "--region", "ap-south-1"]]
    containers = [READERS["docker"](home, printed(*arguments)) for arguments in asked]
    assert len({(container.folder / "token").read_text() for container in containers}) == 3
    assert [it.env["AWS_REGION"] for it in containers] == ["eu-west-1", "eu-west-1", "ap-south-1"]


def test_an_awkward_id_and_image_reach_docker_as_they_are(printed, home, alice):
    home.write_credentials({"../it's $(a) b": alice.profile})
    container = READERS["docker"](home, printed("../it's $(a) b", "--image", "my/app:1 $x"))
    assert (container.image, container.command) == ("my/app:1 $x", [])
    assert container.folder.parent == home.credkeep_home / "run/containers"


def test_a_path_that_a_devcontainer_would_expand_is_refused_there_only(printed, credkeep, home):
    home.env["CREDKEEP_HOME"] = str(home.path / "${localEnv:HOME}\n`id`")
    assert "--format compose" in credkeep.fails("container", "dev", "--format", "devcontainer")
    for format in ("docker", "compose"):
        assert READERS[format](home, printed("dev", "--format", format)).folder.is_dir()


def test_a_region_cannot_add_lines_to_the_mounted_config(credkeep):
    region = "eu-west-1\ncredential_process = true"
    assert "region" in credkeep.fails("container", "dev", "--via", "file", "--region", region)
    assert credkeep.json("grant", "--list", "--json") == []


def test_docker_desktop_relays_to_the_hosts_name_from_an_image(printed, credkeep, home):
    relay = READERS["docker"](home, printed("dev", "--via", "relay", "--desktop")).sidecar
    assert relay.command[-2:] == ["--to", f"host.docker.internal:{credkeep.status()['port']}"]
    assert (relay.image, list(relay.mounts)) == ("credkeep-relay", ["/run/credkeep"])


def test_an_unknown_id_prints_nothing_and_grants_nothing(credkeep):
    result = credkeep.run("container", "dve", check=False)
    assert (result.returncode != 0, result.stdout) == (True, "")
    assert "dev" in result.stderr
    assert credkeep.json("grant", "--list", "--json") == []


def test_a_profile_that_aws_refuses_still_gets_a_set_up_and_a_note(credkeep, aws):
    aws.sts.inject("refuse")
    result = credkeep.run("container", "dev")
    assert "docker run" in result.stdout
    assert "AccessDenied" in result.stderr


@pytest.fixture
def runtime(home, folder):
    """The usual layout, in which the examples find the folder through XDG_RUNTIME_DIR."""
    runtime = folder / "runtime"
    runtime.mkdir(0o700)
    home.env |= {"CREDKEEP_HOME": None, "XDG_RUNTIME_DIR": str(runtime)}
    return runtime


def test_the_compose_example_is_what_its_command_prints(runtime, printed, home):
    example = (EXAMPLES / "compose.yaml").read_text()
    command = re.search(r"^#\s+credkeep container (.*)", example, re.MULTILINE)[1].split()
    generated = home.write("generated.yaml", printed(*command))
    assert compose_config(home, EXAMPLES / "compose.yaml") == compose_config(home, generated)
    assert read_compose(home, example).folder.is_dir()


def test_the_devcontainer_example_is_what_its_command_prints(runtime, printed, home):
    example = (EXAMPLES / "devcontainer.json").read_text()
    command = re.search(r"^//\s+credkeep container (.*)", example, re.MULTILINE)[1].split()
    resolved = re.sub(r"(?m)^//.*", "", example)
    resolved = resolved.replace("${localEnv:XDG_RUNTIME_DIR}", str(runtime))
    resolved = resolved.replace("/usr/bin/credkeep", str(BINARY.resolve()))
    assert json.loads(resolved) == json.loads(printed(*command))
    assert read_devcontainer(home, resolved).folder.is_dir()


def test_the_relay_image_runs_the_printed_command(printed, home):
    dockerfile = (EXAMPLES / "relay.Dockerfile").read_text()
    relay = READERS["docker"](home, printed("dev", "--relay-image", "credkeep-relay")).sidecar
    assert f"--tag {relay.image} " in dockerfile
    assert json.loads(re.search(r"(?m)^CMD (.*)", dockerfile)[1]) == relay.command
    # The printed command starts with the program's name, which an entry point would repeat.
    assert "ENTRYPOINT" not in dockerfile
