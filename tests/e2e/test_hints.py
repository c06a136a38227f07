"""Doing what a hint says, exactly as it is printed, mends the error."""

import json
import re

import pytest

from harness.profiles import role, write_chain
from harness.sign_in import SESSION, Browser, exit_code, finish, sso_profile


def command_in(printed):
    """An error has its hint on a line of its own. A warning or a state has it after a `;`."""
    [command] = re.findall(r"(?:hint:|;) [^`\n]*`(.*?)`", printed)
    return command


def suggestion_in(printed):
    [suggestion] = re.findall(r"hint: did you mean (.*)\?", printed)
    return suggestion


def chain_of(credkeep, aws, name):
    return aws.whose(credkeep.json("process", name)["AccessKeyId"])


@pytest.fixture
def alice(home, aws):
    key = aws.iam.add_user("alice")
    home.write_credentials({"base": key.profile})
    return key


@pytest.mark.parametrize(("name", "typed"), [("staging", "stagign"), ("my team", "my taem")])
def test_the_suggested_profile_can_be_pasted(home, credkeep, aws, alice, name, typed):
    home.write_config({f'profile "{name}"': role(aws, "dev")})
    suggestion = suggestion_in(credkeep.fails("process", typed))

    printed = home.run("sh", "-c", f"credkeep process {suggestion}").stdout

    assert aws.whose(json.loads(printed)["AccessKeyId"]) == ["alice", "dev"]


def test_the_suggested_source_profile_mends_the_line_that_is_named(home, credkeep, aws):
    write_chain(home, aws)
    home.write_config(home.config.read_text().replace("= base", "= bsae"))
    error = credkeep.fails("process", "dev")
    [number] = re.findall(r"~/\.aws/config:(\d+)", error)

    lines = home.config.read_text().splitlines(keepends=True)
    lines[int(number) - 1] = f"source_profile = {suggestion_in(error)}\n"
    home.write_config("".join(lines))

    assert chain_of(credkeep, aws, "dev") == ["alice", "hub", "dev"]


@pytest.mark.parametrize("name", ["dev", "admin"])
def test_the_hinted_login_signs_in(home, credkeep, aws, name):
    aws.portal.assign("Dev")
    profiles = {"profile dev": sso_profile("Dev"), "profile admin": role(aws, "admin", "dev")}
    home.write_config(SESSION | profiles)
    browser = Browser(home)

    login = home.start(["sh", "-c", command_in(credkeep.fails("process", name))])
    browser.approve()

    assert finish(login) == 0, login.output
    assert chain_of(credkeep, aws, name)[:2] == ["sso-user", "Dev"]


def test_the_hinted_login_asks_for_the_mfa_code(home, credkeep, aws, alice):
    device = aws.iam.add_mfa_device(alice)
    home.write_config({"profile admin": role(aws, "admin", mfa_serial=device.serial)})
    command = command_in(credkeep.fails("process", "admin"))

    terminal = credkeep.program_on_terminal("sh", "-c", command)
    terminal.expect(r"MFA code for arn:\S+: ")
    terminal.sendline(device.next_code())

    assert exit_code(terminal) == 0
    assert chain_of(credkeep, aws, "admin") == ["alice", "mfa-session", "admin"]


@pytest.mark.parametrize(
    "failing", ["process dev", "exec dev -- true", "check dev", "check dev --region ap-south-1"]
)
def test_the_hinted_explain_prints_a_trust_policy_that_works(home, credkeep, aws, alice, failing):
    arn = aws.iam.add_role("dev", trusts=["nobody"])
    settings = {"role_arn": arn, "source_profile": "base", "region": "eu-west-1"}
    home.write_config({"profile dev": settings})
    denied = credkeep.run(*failing.split(), check=False)
    assert denied.returncode == 1

    explained = home.run("sh", "-c", command_in(denied.stdout or denied.stderr)).stdout

    _, heading, policy = explained.partition("The role needs this trust policy:")
    assert heading, explained
    [statement] = json.loads(policy)["Statement"]
    aws.iam.add_role("dev", trusts=[statement["Principal"]["AWS"]])
    credkeep.run(*failing.replace("process", "check").split())


def test_the_hinted_chmod_ends_the_warning(home, credkeep, aws):
    path = home.write("my keys", {"base": aws.iam.add_user("alice").profile})
    home.env["AWS_SHARED_CREDENTIALS_FILE"] = str(path)
    home.path.chmod(0o755)
    path.chmod(0o644)
    credkeep.fetch("base")

    home.run("sh", "-c", command_in(credkeep.run("list").stderr))

    assert credkeep.run("list").stderr == ""


def test_the_hinted_unlock_opens_the_store(home, credkeep, aws):
    key, passphrase = aws.iam.add_user("alice"), "correct horse\n"
    credkeep.run("unlock", input=passphrase)
    credkeep.run("add", "store", "ci", input=f"{key.id}\n{key.secret}\n")
    home.write_config({"profile ci": {}, "profile dev": role(aws, "dev", "ci")})
    credkeep.run("lock")

    home.run("sh", "-c", command_in(credkeep.fails("process", "dev")), input=passphrase)

    assert chain_of(credkeep, aws, "dev") == ["alice", "dev"]
