"""Each way in which a profile gets its credentials."""

import pytest

from fakes.keys import ACCOUNT
from harness.profiles import KeyProgram, assumed, made_up_keys, problems, role, write_chain
from harness.waiting import eventually

METADATA_ON = {"AWS_EC2_METADATA_DISABLED": None}


def test_static_keys_are_served_as_they_are_without_a_call(credkeep, home, aws):
    alice = aws.iam.add_user("alice")
    session = aws.keys.issue(alice.identity, 3600)
    home.write_credentials({"plain": alice.profile, "session": session.profile})
    for id, key in (("plain", alice), ("session", session)):
        served = credkeep.fetch(id)
        fields = served["AccessKeyId"], served["SecretAccessKey"], served["Token"]
        assert fields == (key.id, key.secret, key.token or "")
    assert not aws.sts.calls()


def test_a_chain_signs_each_hop_with_the_one_before(credkeep, home, aws):
    write_chain(home, aws)
    assert aws.whose(credkeep.fetch("dev")["AccessKeyId"]) == ["alice", "hub", "dev"]
    assert assumed(aws) == ["hub", "dev"]


def test_a_chain_may_have_32_hops_and_no_more(credkeep, home, aws):
    home.write_credentials({"r0": aws.iam.add_user("alice").profile})
    home.write_config({f"profile r{n}": role(aws, f"r{n}", f"r{n - 1}") for n in range(1, 34)})
    assert len(aws.whose(credkeep.fetch("r32")["AccessKeyId"])) == 33
    assert "more than 32" in credkeep.fails("env", "r33")


@pytest.mark.parametrize("own", ["keys", "process"])
def test_a_profile_may_name_itself_as_its_source(credkeep, home, aws, own):
    alice = aws.iam.add_user("alice")
    source = alice.profile if own == "keys" else KeyProgram(home, alice).profile
    home.write_config({"profile dev": role(aws, "dev", "dev", **source)})
    assert aws.whose(credkeep.fetch("dev")["AccessKeyId"]) == ["alice", "dev"]


def test_a_source_with_keys_stops_the_chain(credkeep, home, aws):
    write_chain(home, aws)
    users = {"base": "alice", "hub": "bob"}
    home.write_credentials({name: aws.iam.add_user(user).profile for name, user in users.items()})
    assert aws.whose(credkeep.fetch("dev")["AccessKeyId"]) == ["bob", "dev"]
    assert aws.whose(credkeep.fetch("hub")["AccessKeyId"]) == ["alice", "hub"]


def test_role_settings_reach_sts(credkeep, home, aws):
    arn = aws.iam.add_role("team/dev", max_duration=7200, external_id="id:with/marks=1")
    settings = {"external_id": "id:with/marks=1", "role_session_name": "me@x", "role_arn": arn}
    home.write_credentials({"base": aws.iam.add_user("alice").profile})
    home.write_config(
        {"profile dev": settings | {"source_profile": "base", "duration_seconds": 7200}}
    )
    served = credkeep.fetch("dev")
    [call] = aws.sts.calls()
    assert call.parameters["ExternalId"] == "id:with/marks=1"
    assert call.parameters["RoleSessionName"] == "me@x"
    assert call.parameters["DurationSeconds"] == "7200"
    assert (served["RoleArn"], served["AccountId"]) == (arn, ACCOUNT)


def test_sts_accepts_the_session_name_made_for_any_profile_name(credkeep, home, aws):
    names = ["x", "a b/c:d", "開発", "long" * 40]
    home.write_credentials({"base": aws.iam.add_user("alice").profile})
    home.write_config({f'profile "{name}"': role(aws, f"r{n}") for n, name in enumerate(names)})
    for n, name in enumerate(names):
        assert aws.whose(credkeep.fetch(name)["AccessKeyId"]) == ["alice", f"r{n}"]


def test_env_default_is_the_daemons_own_keys(credkeep, home, aws):
    key = aws.keys.issue(aws.iam.add_user("alice").identity, 3600)
    home.env |= key.variables
    served = credkeep.fetch("env:default")
    assert (served["AccessKeyId"], served["Token"]) == (key.id, key.token)
    assert problems(credkeep) == {"env:default": None}


def test_env_default_names_the_variable_that_it_lacks(credkeep):
    assert "AWS_ACCESS_KEY_ID" in credkeep.fails("env", "env:default")
    credkeep.run("stop")
    half = {"AWS_ACCESS_KEY_ID": "AKIAHALF"}
    assert "AWS_SECRET_ACCESS_KEY" in credkeep.fails("env", "env:default", env=half)


def test_key_variables_do_not_replace_a_profile(credkeep, home, aws):
    write_chain(home, aws)
    home.env |= aws.iam.add_user("bob").variables
    assert aws.whose(credkeep.fetch("dev")["AccessKeyId"])[0] == "alice"


@pytest.mark.parametrize(
    ("source", "origin"),
    [("Environment", "alice"), ("Ec2InstanceMetadata", "instance"), ("EcsContainer", "task")],
)
def test_credential_source_picks_one_of_three_present(credkeep, home, aws, source, origin):
    home.env |= aws.iam.add_user("alice").variables | aws.container.variables | METADATA_ON
    home.write_config({"profile dev": role(aws, "dev", None, credential_source=source)})
    assert aws.whose(credkeep.fetch("dev")["AccessKeyId"]) == [origin, "dev"]


@pytest.mark.parametrize(
    ("source", "cause"),
    [
        ("Environment", "AWS_ACCESS_KEY_ID"),
        ("Ec2InstanceMetadata", "AWS_EC2_METADATA_DISABLED"),
        ("EcsContainer", "container"),
    ],
)
def test_an_absent_credential_source_is_named(credkeep, home, aws, source, cause):
    home.write_credentials({"default": aws.iam.add_user("alice").profile})
    home.write_config({"profile dev": role(aws, "dev", None, credential_source=source)})
    assert cause in credkeep.fails("env", "dev")
    assert not aws.sts.calls() + aws.imds.calls()


def test_an_instance_without_a_role_says_so(credkeep, home, aws):
    aws.imds.role = None
    home.write_config(
        {"profile dev": role(aws, "dev", None, credential_source="Ec2InstanceMetadata")}
    )
    error = credkeep.fails("env", "dev", env=METADATA_ON)
    assert "instance metadata" in error and "role" in error


def test_the_container_token_file_is_read_anew(credkeep, home, aws, clock):
    token_file = home.write("token", f"{aws.container.token}\n")
    home.env |= aws.container.variables | {
        "AWS_CONTAINER_AUTHORIZATION_TOKEN": "loses-to-the-file",
        "AWS_CONTAINER_AUTHORIZATION_TOKEN_FILE": token_file,
    }
    home.write_config({"profile dev": role(aws, "dev", None, credential_source="EcsContainer")})
    endpoint = credkeep.endpoint("dev")
    aws.container.token = "rotated"
    home.replace(token_file, "rotated")
    clock.advance(7 * 3600)
    assert aws.whose(endpoint.key_id()) == ["task", "dev"]
    assert [call.error for call in aws.container.calls()] == [None, None]


def test_a_web_identity_token_is_read_anew_at_each_renewal(credkeep, home, aws, clock):
    token = home.write("token", "first-token\n")
    home.write_config({"profile ci": role(aws, "ci", None, web_identity_token_file=token)})
    endpoint = credkeep.endpoint("ci")
    home.replace(token, "second-token")
    assert aws.whose(endpoint.key_id()) == ["first-token", "ci"]
    clock.advance(45 * 60)
    eventually(lambda: aws.whose(endpoint.key_id()) == ["second-token", "ci"])
    assert [call.access_key_id for call in aws.sts.calls()] == [None, None]


def test_a_web_identity_can_start_a_chain(credkeep, home, aws):
    home.write("token", "the-token")
    ci = role(aws, "ci", None, web_identity_token_file="~/token")
    home.write_config({"profile ci": ci, "profile dev": role(aws, "dev", "ci")})
    assert aws.whose(credkeep.fetch("dev")["AccessKeyId"]) == ["the-token", "ci", "dev"]


def test_a_missing_token_file_is_named_and_served_once_it_is_there(credkeep, home, aws):
    home.write_config({"profile ci": role(aws, "ci", None, web_identity_token_file="~/late")})
    assert problems(credkeep) == {"profile:ci": None}
    assert str(home.path / "late") in credkeep.fails("process", "ci")
    home.write("late", "the-token")
    assert aws.whose(credkeep.json("process", "ci")["AccessKeyId"]) == ["the-token", "ci"]


@pytest.mark.parametrize("needs", ["sso", "mfa", "aws login"])
def test_what_needs_a_person_is_never_served_from_another_source(credkeep, home, aws, needs):
    alice = aws.iam.add_user("alice")
    settings = {
        "sso": {
            "sso_start_url": f"{aws.oidc.url}/start",
            "sso_region": "us-east-1",
            "sso_account_id": ACCOUNT,
            "sso_role_name": "Admin",
        },
        "mfa": {"mfa_serial": aws.iam.add_mfa_device(alice).serial},
        "aws login": {"login_session": alice.identity.arn},
    }[needs]
    home.write_config({"profile dev": settings | alice.profile, "default": alice.profile})
    home.env |= alice.variables
    assert "credkeep login" in credkeep.fails("process", "dev")
    assert not aws.sts.calls()


def test_without_an_id_aws_profile_decides_and_else_default(credkeep, home):
    home.write_credentials({name: made_up_keys(name) for name in ("default", "dev", "other")})
    chosen = {"AWS_PROFILE": "dev"}
    assert credkeep.json("process")["AccessKeyId"] == "default"
    assert credkeep.json("process", env={"AWS_PROFILE": ""})["AccessKeyId"] == "default"
    assert credkeep.json("process", env=chosen)["AccessKeyId"] == "dev"
    assert credkeep.json("process", "other", env=chosen)["AccessKeyId"] == "other"
    assert "gone" in credkeep.fails("process", env={"AWS_PROFILE": "gone"})


def test_a_prefix_that_is_no_kind_is_part_of_a_profiles_name(credkeep, home):
    home.write_credentials({name: made_up_keys(name) for name in ("dev", "team:dev", "env:x")})
    for id, name in [
        ("profile:dev", "dev"),
        ("team:dev", "team:dev"),
        ("profile:team:dev", "team:dev"),
        ("profile:env:x", "env:x"),
    ]:
        assert credkeep.fetch(id)["AccessKeyId"] == name


def test_an_unknown_id_suggests_the_nearest(credkeep, home):
    home.write_credentials({name: made_up_keys(name) for name in ("production", "staging")})
    for command in ("env", "process", "explain"):
        assert "did you mean profile:production" in credkeep.fails(command, "prodcution")
    far = credkeep.fails("env", "zzzzzz")
    assert "did you mean" not in far and "credkeep list" in far
