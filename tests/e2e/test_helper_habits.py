"""What real helpers and SAML tools do, and aws-vault's role settings."""

import json
from dataclasses import replace
from datetime import UTC, datetime

import pytest

from fakes.clock import timestamp
from harness.clients import caller_identity
from harness.profiles import KeyProgram, cached, give_time_to_act, problems, role, seconds
from harness.times import HOUR, MINUTE
from harness.waiting import eventually


@pytest.fixture
def alice(aws):
    return aws.iam.add_user("alice")


@pytest.mark.parametrize("source", ["helper", "saved"])
def test_a_session_that_carries_mfa_is_passed_through(credkeep, home, aws, alice, source):
    session = aws.keys.issue(replace(alice.identity, mfa=True), HOUR)
    mfa = {"mfa_serial": aws.iam.add_mfa_device(alice).serial}
    base = KeyProgram(home, session).profile if source == "helper" else session.profile
    admin = {"role_arn": aws.iam.add_role("admin", mfa_required=True), "source_profile": "base"}
    home.write_config({"profile base": base | mfa, "profile admin": admin})
    assert caller_identity(home, "cli", "base") == caller_identity(
        home, "cli", env={"AWS_PROFILE": "base"}
    )
    assert aws.whose(credkeep.fetch("admin")["AccessKeyId"]) == ["alice", "admin"]


def test_a_code_is_asked_for_once_sts_has_refused_without(credkeep, home, aws, alice):
    device, helper = (
        aws.iam.add_mfa_device(alice),
        KeyProgram(home, aws.keys.issue(alice.identity, HOUR)),
    )
    admin = {"role_arn": aws.iam.add_role("admin", mfa_required=True), "source_profile": "base"}
    home.write_config(
        {"profile base": helper.profile, "profile admin": admin | {"mfa_serial": device.serial}}
    )
    assert "needs an MFA code" in credkeep.fails("env", "admin")
    credkeep.run("env", "admin", "--mfa-code", device.next_code())


@pytest.mark.parametrize("notes_expiry", [True, False])
@pytest.mark.parametrize("restarts", [True, False])
def test_a_helper_that_saves_its_session_finishes_and_is_run_again(
    credkeep, home, aws, clock, alice, notes_expiry, restarts
):
    def next_session(lifetime):
        key = aws.keys.issue(alice.identity, lifetime)
        noted = {"x_security_token_expires": timestamp(key.expires)} if notes_expiry else {}
        home.write("to-save", {"saml": key.profile | noted})
        home.write("to-print", json.dumps(key.document() | {"Version": 1}))
        return key.id

    # It goes on only once the daemon has loaded what it saved.
    script = """
        cp to-save .aws/credentials; credkeep list >/dev/null
        cat to-print; echo >>finished
    """
    home.write_config({"profile saml": {"credential_process": home.write_script("saml", script)}})
    first = next_session(HOUR)
    endpoint = credkeep.endpoint("saml")
    assert endpoint.key_id() == first and (home.path / "finished").read_text() == "\n"

    if restarts:
        credkeep.run("stop")
    second = next_session(2 * HOUR)
    clock.advance(HOUR + 1)
    credkeep.run("grant", "--list")
    assert endpoint.key_id() == second
    assert caller_identity(home, "boto3", "saml")["Arn"] == alice.identity.arn
    assert (home.path / "finished").read_text() == "\n\n"


@pytest.mark.parametrize(
    ("key", "form"),
    [
        ("x_security_token_expires", "%Y-%m-%dT%H:%M:%S+00:00"),
        ("aws_expiration", "%Y-%m-%dT%H:%M:%S.000Z"),
        ("aws_session_expiration", "%Y-%m-%dT%H:%M:%S+0000"),
        ("expiration", "%Y-%m-%d %H:%M:%S"),
    ],
)
def test_the_expiry_beside_saved_keys_is_passed_on_and_kept_to(
    credkeep, home, aws, clock, alice, key, form
):
    session = aws.keys.issue(alice.identity, 10 * MINUTE)
    noted = {key: datetime.fromtimestamp(session.expires, UTC).strftime(form)}
    home.write_credentials({"saml": session.profile | noted, "long": alice.profile | noted})
    assert seconds(credkeep.fetch("saml")["Expiration"]) == session.expires
    clock.advance(11 * MINUTE)
    assert f"expired at {timestamp(session.expires)}" in credkeep.fails("process", "saml")
    assert credkeep.fetch("long")["AccessKeyId"] == alice.id


def test_a_failing_helper_gets_one_unasked_try(credkeep, home, aws, clock, alice):
    helper = KeyProgram(home, aws.keys.issue(alice.identity, HOUR))
    home.write_config({"profile base": helper.profile, "profile dev": role(aws, "dev")})
    endpoint = credkeep.endpoint("dev")
    helper.prints({})
    for _ in range(10):
        clock.advance(10 * MINUTE)
        give_time_to_act(credkeep)
    assert helper.runs == 2

    clock.advance(HOUR)
    assert {endpoint.get().status for _ in range(20)} == {400} and helper.runs == 3
    helper.prints(aws.keys.issue(alice.identity, HOUR))
    clock.advance(10)
    assert endpoint.get().status == 200


@pytest.mark.parametrize("line", ["$HOME/bin/helper ~/k.json", "~/bin/helper $HOME/k.json | cat"])
def test_a_line_that_only_a_shell_can_run_gets_one(credkeep, home, alice, line):
    home.write_script("bin/helper", 'cat "$1"')
    home.write("k.json", json.dumps(alice.document() | {"Version": 1}))
    home.write_config(
        {
            "profile dev": {"credential_process": line},
            "profile cat": {"credential_process": "cat ~/k.json"},
        }
    )
    assert caller_identity(home, "js", env={"AWS_PROFILE": "dev"})["Arn"] == alice.identity.arn
    assert credkeep.fetch("dev")["AccessKeyId"] == alice.id
    assert "sh -c" in credkeep.fails("process", "cat")


def test_a_role_is_served_until_newly_minted_keys_work(credkeep, home, aws, clock, alice):
    helper = KeyProgram(home, alice)
    home.write_config({"profile base": helper.profile, "profile dev": role(aws, "dev")})
    home.write_settings("lease = 1m")
    endpoint = credkeep.endpoint("dev")
    before, minted = endpoint.key_id(), aws.iam.add_user("minted")
    helper.prints(minted)
    aws.iam.deactivate(minted)
    clock.advance(2 * MINUTE)
    eventually(lambda: endpoint.key_id() == before and cached(credkeep)["profile:dev"]["problem"])

    aws.keys.deactivated.clear()
    credkeep.run("env", "dev")
    eventually(lambda: aws.whose(endpoint.key_id()) == ["minted", "dev"])


def test_tags_and_a_source_identity_are_sent_and_carry_on(credkeep, home, aws, alice):
    marks = {
        "session_tags": "team=blue, env = dev",
        "transitive_session_tags": "team",
        "source_identity": "alice",
    }
    home.write_credentials({"base": alice.profile})
    home.write_config(
        {
            "profile hub": role(aws, "hub", **marks),
            "profile dev": role(aws, "dev", "hub"),
            "profile clash": role(aws, "clash", "hub", session_tags="TEAM=red"),
        }
    )
    hub, dev = (
        aws.keys.issued[credkeep.fetch(id)["AccessKeyId"]].identity for id in ("hub", "dev")
    )
    assert dict(hub.tags) == {"team": "blue", "env": "dev"} and dict(dev.tags) == {"team": "blue"}
    assert hub.source_identity == dev.source_identity == "alice"
    assert "InvalidParameterValue" in credkeep.fails("env", "clash")
    assert credkeep.run("env", "hub").stderr == ""


def test_explain_names_what_a_trust_policy_needs_for_tags(credkeep, home, aws, alice):
    dev = role(aws, "dev", session_tags="a=b")
    aws.iam.roles[dev["role_arn"]].takes_marks = False
    home.write_config({"profile base": alice.profile, "profile dev": dev})
    credkeep.fails("env", "dev")
    assert '"sts:TagSession"' in credkeep.run("explain", "dev", check=False).stdout


@pytest.mark.parametrize(
    ("key", "value"),
    [
        ("session_tags", "team"),
        ("session_tags", "a=1,A=2"),
        ("session_tags", "a=<b>"),
        ("session_tags", ",".join(f"k{n}=v" for n in range(51))),
        ("transitive_session_tags", "absent"),
        ("source_identity", "aws:me"),
    ],
)
def test_what_sts_would_refuse_makes_the_profile_invalid(credkeep, home, aws, alice, key, value):
    home.write_config(
        {"profile base": alice.profile, "profile dev": role(aws, "dev", **{key: value})}
    )
    assert f"its {key} is not one" in problems(credkeep)["profile:dev"]


def test_a_web_identity_token_process_is_run_for_each_caller(credkeep, home, aws):
    home.write_config(
        {"profile web": role(aws, "web", None, web_identity_token_process="printenv WHO")}
    )
    for who in "first", "second":
        assert aws.whose(credkeep.fetch("web", env={"WHO": who})["AccessKeyId"]) == [who, "web"]
