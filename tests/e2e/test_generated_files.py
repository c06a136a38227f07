"""The files that the daemon writes for programs stay in step with their id."""

import os
import sys
from pathlib import Path

import pytest

from harness.waiting import eventually


@pytest.fixture
def keys(aws):
    return aws.iam.add_user("alice").profile


def test_a_followers_settings_switch_with_the_workspace(credkeep, home, aws, keys):
    local = keys | {"endpoint_url": aws.sts.url}
    home.write_config({"profile local": local, "profile prod": keys | {"output": "text"}})
    credkeep.run("use", "local")
    following = Path(credkeep.variables("--follow")["AWS_CONFIG_FILE"])
    pinned = Path(credkeep.variables("local")["AWS_CONFIG_FILE"])
    assert aws.sts.url in following.read_text()

    credkeep.run("use", "prod")

    assert following.read_text() == "[default]\noutput = text\n"
    assert aws.sts.url in pinned.read_text()


def test_a_shells_settings_follow_an_edit(credkeep, home, keys):
    home.write_config({"profile dev": keys | {"output": "text"}})
    generated = Path(credkeep.variables("dev")["AWS_CONFIG_FILE"])

    home.write_config({"profile dev": keys | {"output": "table"}})

    eventually(lambda: generated.read_text() == "[default]\noutput = table\n")


@pytest.mark.parametrize("session", [False, True])
def test_the_file_route_says_when_it_writes_long_term_keys(session, credkeep, home, keys):
    home.write_config({"profile dev": keys})
    home.write_settings({"id profile:dev": {"session_token": session}})

    notes = credkeep.run("container", "dev", "--via", "file").stderr

    [file] = home.credkeep_home.glob("run/containers/*/credentials.json")
    assert (keys["aws_secret_access_key"] in file.read_text()) is not session
    assert ("`session_token = true` under [id profile:dev]" in notes) is not session


@pytest.mark.parametrize("key", ["aws_access_key_id", "role_arn"])
def test_aws_configure_cannot_write_to_the_generated_files(key, credkeep, home, keys):
    home.write_config({"profile dev": keys})
    shell = credkeep.variables("dev")
    files = [Path(shell[name]) for name in ("AWS_CONFIG_FILE", "AWS_SHARED_CREDENTIALS_FILE")]
    as_a_user = ["setpriv", "--bounding-set=-dac_override"] if os.geteuid() == 0 else []
    configure = [sys.executable, "-m", "awscli", "configure", "set", key, "other"]

    result = home.run(*as_a_user, *configure, env=shell, check=False)

    assert "Permission denied" in result.stderr
    assert [file.read_text() for file in files] == ["[default]\n", ""]


@pytest.mark.parametrize("command", [["env", "dev"], ["revoke", "--all"]], ids=["env", "revoke"])
def test_keys_saved_over_a_generated_file_are_moved_aside(command, credkeep, home, aws, keys):
    home.write_config({"profile dev": keys})
    generated = Path(credkeep.variables("dev")["AWS_SHARED_CREDENTIALS_FILE"])
    carol = aws.iam.add_user("carol")
    saved = home.replace(generated, {"default": carol.profile}).read_text()

    notes = credkeep.run(*command).stderr

    [kept] = home.credkeep_home.glob("state/rescued-credentials-*")
    assert kept.read_text() == saved
    assert kept.name in notes and carol.secret not in notes
    assert not generated.exists() or generated.read_text() == ""
