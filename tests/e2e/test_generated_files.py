"""The files that the daemon writes for programs stay in step with their id."""

import configparser
from pathlib import Path

import pytest

from harness.waiting import eventually


@pytest.fixture
def keys(aws):
    return aws.iam.add_user("alice").profile


def own_settings(shell):
    config = configparser.ConfigParser()
    config.read(shell["AWS_CONFIG_FILE"])
    own = config[f"profile {shell['AWS_PROFILE']}"]
    return {
        key: value for key, value in own.items() if not key.startswith(("credential_", "credkeep_"))
    }


def test_a_followers_settings_switch_with_the_workspace(credkeep, home, aws, keys):
    local = keys | {"endpoint_url": aws.sts.url}
    home.write_config({"profile local": local, "profile prod": keys | {"output": "text"}})
    credkeep.run("use", "local")
    shell, pinned = credkeep.variables("--follow"), credkeep.variables("local")
    assert own_settings(shell) == {"endpoint_url": aws.sts.url}

    credkeep.run("use", "prod")

    assert own_settings(shell) == {"output": "text"}
    assert own_settings(pinned) == {"endpoint_url": aws.sts.url}


def test_a_shells_settings_follow_an_edit(credkeep, home, keys):
    home.write_config({"profile dev": keys | {"output": "text"}})
    shell = credkeep.variables("dev")

    home.write_config({"profile dev": keys | {"output": "table"}})

    eventually(lambda: own_settings(shell) == {"output": "table"})


@pytest.mark.parametrize("session", [False, True])
def test_the_file_route_says_when_it_writes_long_term_keys(session, credkeep, home, keys):
    home.write_config({"profile dev": keys})
    home.write_settings({"id profile:dev": {"session_token": session}})

    notes = credkeep.run("container", "dev", "--via", "file").stderr

    [file] = home.credkeep_home.glob("run/containers/*/credentials.json")
    assert (keys["aws_secret_access_key"] in file.read_text()) is not session
    assert ("`session_token = true` under [id profile:dev]" in notes) is not session


@pytest.mark.parametrize("command", [["env", "dev"], ["revoke", "--all"]], ids=["env", "revoke"])
def test_keys_saved_over_a_generated_file_are_moved_aside(command, credkeep, home, aws, keys):
    home.write_config({"profile dev": keys})
    # SDKs cannot read this, so programs get an empty file in its place.
    home.write_credentials("[other]\noutput = text\n".encode("utf-16"))
    generated = Path(credkeep.variables("dev")["AWS_SHARED_CREDENTIALS_FILE"])
    carol = aws.iam.add_user("carol")
    saved = home.replace(generated, {"default": carol.profile}).read_text()

    notes = credkeep.run(*command).stderr

    [kept] = home.credkeep_home.glob("state/rescued-credentials-*")
    assert kept.read_text() == saved
    assert kept.name in notes and carol.secret not in notes
    assert not generated.exists() or generated.read_text() == ""
