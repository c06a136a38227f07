"""What a tool saves under `exec` or `env` reaches the user's own files, or the tool fails."""

import os
from pathlib import Path

import pytest

from harness.clients import caller_identity
from harness.paths import BINARY, PYTHON
from harness.profiles import role
from harness.waiting import eventually

CONFIGURE = [PYTHON, "-m", "awscli", "configure"]
AS_A_USER = ["setpriv", "--bounding-set=-dac_override"] if os.geteuid() == 0 else []


@pytest.fixture(autouse=True)
def config(home, aws):
    home.write_credentials({"base": aws.iam.add_user("alice").profile})
    text = home.write_config({"profile dev": role(aws, "dev", output="text")}).read_text()
    return home.write_config(f"# mine\n{text}").read_text()


def configure(credkeep, id, *words):
    credkeep.run("exec", id, "--", *CONFIGURE, "set", *words)


def test_keys_reach_the_credentials_file(credkeep, home, aws):
    for key, value in aws.iam.add_user("carol").profile.items():
        configure(credkeep, "dev", key, value, "--profile", "saml")
    credkeep.run("stop")
    assert caller_identity(home, "boto3", env={"AWS_PROFILE": "saml"})["Arn"].endswith("/carol")


@pytest.mark.parametrize(
    ("id", "words", "old", "new"),
    [
        ("dev", ["output", "json"], "output = text\n", "output = json\n"),
        ("base", ["output", "json", "--profile", "dev"], "output = text\n", "output = json\n"),
        ("dev", ["s3.use_arn_region", "true"], "text\n", "text\ns3 =\n    use_arn_region = true\n"),
        ("dev", ["a", "b", "--profile", "new"], "text\n", "text\n[profile new]\na = b\n"),
        ("base", ["a", "b"], "text\n", "text\n\n[profile base]\na = b\n"),
    ],
)
def test_a_setting_reaches_the_config_file_and_nothing_else_changes(
    credkeep, home, config, id, words, old, new
):
    configure(credkeep, id, *words)
    eventually(lambda: home.config.read_text() != config)
    assert home.config.read_text() == config.replace(old, new)


def test_a_role_saved_setting_by_setting_works_inside_and_outside(credkeep, home, aws):
    sets = [f'"$@" set {key} {it} --profile new' for key, it in role(aws, "new").items()]
    script = " && ".join([*sets, "credkeep process new"])
    inside = credkeep.json("exec", "dev", "--", "sh", "-c", script, "sh", *CONFIGURE)
    assert aws.whose(inside["AccessKeyId"]) == ["alice", "new"]
    credkeep.run("stop")
    assert "/new/" in caller_identity(home, "boto3", env={"AWS_PROFILE": "new"})["Arn"]


def test_a_save_that_a_killed_daemon_missed_is_carried_over_by_the_next(credkeep, home):
    shell = credkeep.variables("dev")
    credkeep.kill()
    home.run(*CONFIGURE, "set", "output", "json", env=shell)
    credkeep.run("list")
    credkeep.variables("base")
    eventually(lambda: "output = json" in home.config.read_text())


@pytest.mark.parametrize("cause", ["no daemon", "a read-only file"])
def test_a_save_that_could_not_be_carried_over_fails(credkeep, home, config, cause):
    if cause == "a read-only file":
        home.config.chmod(0o400)
    shell = credkeep.variables("dev")
    if cause == "no daemon":
        credkeep.run("stop")
    result = home.run(*AS_A_USER, *CONFIGURE, "set", "output", "json", env=shell, check=False)
    assert "Permission denied" in result.stderr
    assert home.config.read_text() == config


def test_a_save_that_makes_no_sense_is_kept_aside(credkeep, home, config):
    generated = Path(credkeep.variables("dev")["AWS_CONFIG_FILE"])
    saved = home.replace(generated, generated.read_text() + "not a setting\n").read_text()

    notes = home.run(BINARY, "env", "dev").stderr

    [kept] = home.state.glob("rescued-config-*")
    assert kept.read_text() == saved and kept.name in notes
    assert home.config.read_text() == config


def test_keys_saved_under_a_made_up_name_reach_the_ids_profile(credkeep, home, aws):
    carol, shell = aws.iam.add_user("carol"), credkeep.variables("base")
    home.run(*CONFIGURE, "set", "aws_access_key_id", carol.id, env=shell)
    assert "[base-under-credkeep]" in credkeep.run("env", "base").stderr
    assert caller_identity(home, "boto3", "base")["Arn"].endswith("/alice")

    home.run(*CONFIGURE, "set", "aws_secret_access_key", carol.secret, env=shell)

    eventually(lambda: "under-credkeep" not in home.credentials.read_text())
    for env in (shell, {"AWS_PROFILE": "base"}):
        assert caller_identity(home, "boto3", env=env)["Arn"].endswith("/carol")


def test_keys_of_unknown_age_under_a_made_up_name_are_only_pointed_out(credkeep, home, aws):
    credkeep.variables("base")
    credkeep.run("stop")
    users = {"base": "bob", "base-under-credkeep": "carol"}
    home.write_credentials({name: aws.iam.add_user(it).profile for name, it in users.items()})
    assert "[base-under-credkeep]" in credkeep.run("env", "base").stderr
    assert caller_identity(home, "boto3", "base")["Arn"].endswith("/bob")


def test_a_save_in_a_revoked_shell_fails(credkeep, home):
    shell = credkeep.variables("dev")
    credkeep.run("revoke", "--all")
    result = home.run(*CONFIGURE, "set", "a", "b", "--profile", "new", env=shell, check=False)
    assert result.returncode != 0
