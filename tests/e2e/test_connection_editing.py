"""`add connection` and `remove connection`."""

import json
from concurrent.futures import ThreadPoolExecutor

import pytest

from harness.connections import ID, iam_fields, oauth_fields, served
from harness.keyring import Keyring

ADD = ["add", "connection", "billing"]
OTHERS = """\
# how long clients keep credentials
lease   =  10m  ; short

[connection other]
; the default chain
usedefaultsdkauth=TRUE
"""


@pytest.fixture
def alice(aws):
    return aws.iam.add_user("alice")


@pytest.fixture
def role(aws):
    return aws.iam.add_role("billing")


def test_flags_add_an_iam_connection_to_a_running_daemon(home, credkeep, aws, alice):
    role = aws.iam.add_role("billing", external_id="tenant")
    project = home.write("project/secret", alice.secret).parent
    credkeep.serve()
    credkeep.run(
        *ADD,
        *["--role-arn", role, "--region", "eu-west-1", "--external-id", "tenant", "--use-iam"],
        *["--iam-user-access-key", alice.id, "--iam-user-access-secret", "file:secret"],
        cwd=project,
    )
    assert served(credkeep, aws) == ["alice", "billing"]
    assert aws.sts.calls()[0].region == "eu-west-1"
    assert alice.secret not in home.settings.read_text()
    assert home.settings.stat().st_mode & 0o777 == 0o600


def test_flags_add_an_oauth_connection_with_a_keyring_secret(home, credkeep, aws, role):
    Keyring(home)
    credkeep.run(
        *ADD,
        *["--role-arn", role, "--use-oauth", "--oauth-url", aws.oauth.token_url],
        *["--oauth-scope", "aws", "--oauth-grant-type", "client_credentials"],
        *["--oauth-client-id", "client", "--oauth-client-secret", "keyring:okta"],
    )
    assert "credkeep add secret okta" in credkeep.fails("env", ID)

    credkeep.run("add", "secret", "okta", input=f"{aws.oauth.client_secret}\n")
    assert served(credkeep, aws)[-1] == "billing"
    assert aws.oauth.calls()[-1].parameters["scope"] == "aws"

    credkeep.run("add", "secret", "okta", input="replaced")
    assert "invalid_client" in credkeep.fails("env", ID)


def test_flags_add_a_default_chain_connection(home, credkeep, aws, alice, role):
    home.write_credentials({"dev": alice.profile})
    flags = ["--use-default-sdk-auth", "--default-sdk-assume-role", "--role-arn", f"[dev]{role}"]
    credkeep.run(*ADD, *flags)
    assert served(credkeep, aws) == ["alice", "billing"]


@pytest.mark.parametrize("flag", ["--iam-user-access-secret", "--oauth-client-secret"])
def test_a_secret_is_refused_as_an_argument(home, credkeep, flag):
    error = credkeep.fails(*ADD, "--use-default-sdk-auth", flag, "hunter2")
    assert "file:PATH" in error
    assert "hunter2" not in error
    assert not home.settings.exists()


@pytest.mark.parametrize("boolean", [bool, str], ids=["booleans", "strings"])
def test_a_whole_pasted_object_works(home, credkeep, aws, alice, role, boolean):
    pasted = iam_fields(alice, role) | {
        "UseIAM": boolean(True),
        "UseOAuth": boolean(False),
        "usedefaultsdkauth": boolean(False),
        "DefaultSdkAssumeRole": boolean(False),
        "OAuthUrl": "",
        "OAuthClientSecret": None,
        "ExternalId": "",
        "Region": "us-west-2",
    }
    home.write(home.settings, OTHERS, 0o644)
    result = credkeep.run(*ADD, input="\ufeff" + json.dumps(pasted, indent=2))
    assert "plain text" in result.stderr
    assert home.settings.stat().st_mode & 0o777 == 0o600
    assert served(credkeep, aws) == ["alice", "billing"]


def test_pasted_secrets_go_to_the_keyring_and_leave_with_the_connection(home, credkeep, aws, role):
    keyring = Keyring(home)
    aws.oauth.client_secret = ' a\\b #c ;d ="e" '
    credkeep.run("add", "secret", "unrelated", input="kept")
    credkeep.run(*ADD, input=json.dumps(oauth_fields(aws, role)))

    item = "connection/billing/OAuthClientSecret"
    assert f"OAuthClientSecret = keyring:{item}\n" in home.settings.read_text()
    assert keyring.lookup(f"secret:{item}") == aws.oauth.client_secret
    assert served(credkeep, aws)[-1] == "billing"

    credkeep.run("remove", ID)
    assert keyring.lookup(f"secret:{item}") is None
    assert keyring.lookup("secret:unrelated") == "kept"
    assert "does not exist" in credkeep.fails("env", ID)


def test_a_removal_that_met_a_locked_keyring_can_be_tried_again(home, credkeep, alice, role):
    keyring = Keyring(home)
    credkeep.run(*ADD, input=json.dumps(iam_fields(alice, role)))
    keyring.lock()
    assert "try again" in credkeep.fails("remove", ID)

    keyring.restart()
    credkeep.run("remove", ID)
    assert keyring.lookup("secret:connection/billing/IAMUserAccessSecret") is None


def test_a_locked_keyring_does_not_put_secrets_in_the_file(home, credkeep, alice, role):
    Keyring(home).lock()
    assert "locked" in credkeep.fails(*ADD, input=json.dumps(iam_fields(alice, role)))
    assert not home.settings.exists()


@pytest.mark.parametrize(
    ("change", "expected"),
    [
        ({"UseOAuth": True}, "more than one"),
        ({"UseIAM": False}, "no authentication method"),
        ({"RoleArn": None}, "needs RoleArn"),
        ({"Regoin": "us-east-1"}, "did you mean Region?"),
        ({"Region": ["us-east-1", "us-west-2"]}, "Region is a list"),
        ({"IAMUserAccessSecret": "a\n[plugin x]"}, "line break"),
        ({"IAMUserAccessSecret": {"value": "a"}}, "IAMUserAccessSecret"),
    ],
)
def test_an_invalid_object_changes_nothing(home, credkeep, alice, role, change, expected):
    home.write_settings(OTHERS)
    error = credkeep.fails(*ADD, input=json.dumps(iam_fields(alice, role) | change))
    assert expected in error
    assert alice.secret not in error
    assert home.settings.read_text() == OTHERS


@pytest.mark.parametrize("text", ["", "[]", '"hunter2"', '{"IAMUserAccessSecret": "hunter2"'])
def test_what_is_no_json_object_is_refused_unquoted(credkeep, text):
    error = credkeep.fails(*ADD, input=text)
    assert "JSON object" in error
    assert "hunter2" not in error


@pytest.mark.parametrize("name", ["", "a]b", "a\nb", " a"])
def test_a_name_that_would_break_the_file_is_refused(home, credkeep, name):
    credkeep.fails("add", "connection", name, "--use-default-sdk-auth")
    assert not home.settings.exists()


@pytest.mark.parametrize("name", ["my billing", "a:b/c", "a #1; b=c", "büro"])
def test_an_unusual_name_can_be_added_used_and_removed(home, credkeep, alice, name):
    home.write_credentials({"default": alice.profile})
    credkeep.run("add", "connection", name, "--use-default-sdk-auth")
    assert credkeep.fetch(f"connection:{name}")["AccessKeyId"] == alice.id
    credkeep.run("remove", "connection", name)
    assert home.settings.read_text().strip() == ""


def test_connections_added_at_once_are_all_kept(credkeep):
    names = [f"c{number}" for number in range(8)]
    with ThreadPoolExecutor(len(names)) as pool:
        add = "add", "connection", "--use-default-sdk-auth"
        list(pool.map(lambda name: credkeep.run(*add, name), names))
    rows = credkeep.json("list", "--all", "--json")
    assert [row["id"] for row in rows] == [f"connection:{name}" for name in names]


def test_an_existing_connection_is_not_overwritten(home, credkeep):
    home.write_settings(OTHERS)
    assert "exists" in credkeep.fails("add", "connection", "other", "--use-default-sdk-auth")
    assert home.settings.read_text() == OTHERS


@pytest.mark.parametrize(
    "before",
    [OTHERS.encode(), OTHERS.replace("\n", "\r\n").encode("utf-8-sig"), OTHERS.encode("utf-16")],
    ids=["plain", "crlf and bom", "utf-16"],
)
def test_adding_then_removing_leaves_the_file_as_it_was(home, credkeep, before):
    home.write_settings(before)
    credkeep.run(*ADD, "--use-default-sdk-auth")
    assert home.settings.read_bytes().startswith(before)
    assert ID in credkeep.run("list", "--all").stdout

    credkeep.run("remove", "connection", "billing")
    assert home.settings.read_bytes() == before


def test_adding_to_a_file_without_a_final_newline_keeps_its_last_line(home, credkeep, alice):
    home.write_credentials({"default": alice.profile})
    home.write_settings(OTHERS.rstrip())
    credkeep.run(*ADD, "--use-default-sdk-auth")
    assert {ID, "connection:other"} < {row["id"] for row in credkeep.json("list", "--json")}


def test_removing_from_the_middle_keeps_the_neighbours_and_a_symlink(home, credkeep):
    after = "# about the last one\n[connection billing2]\nUseDefaultSdkAuth = true\n"
    target = home.write("dotfiles/config", f"{OTHERS}[Connection billing]\nUseIAM = true\n{after}")
    home.credkeep_home.mkdir(0o700)
    home.settings.symlink_to(target)
    credkeep.run("remove", "connection", "billing")
    assert home.settings.is_symlink()
    assert target.read_text() == OTHERS + after


def test_removing_an_unknown_connection_suggests_the_nearest(home, credkeep):
    home.write_settings(OTHERS)
    assert "did you mean other?" in credkeep.fails("remove", "connection", "othr")
    assert home.settings.read_text() == OTHERS


def test_adding_takes_a_whole_id_and_warns_of_what_will_not_work(credkeep, home, alice, role):
    flags = ["--role-arn", role, "--use-iam", "--iam-user-access-key", alice.id]
    flags += ["--iam-user-access-secret", "file:~/key"]
    added = credkeep.run("add", "connection", ID, *flags)
    assert added.stdout == f"added {ID}\n" and "~/key does not exist" in added.stderr
    home.write("key", alice.secret)
    assert credkeep.run("add", "connection", "second", *flags).stderr == ""
    chain = credkeep.run("add", "connection", "third", "--role-arn", role, "--use-default-sdk-auth")
    assert "--default-sdk-assume-role" in chain.stderr
