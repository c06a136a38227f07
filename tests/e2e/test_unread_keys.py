"""Keys that no SDK reads, aws-vault's and slips, never skip a role or MFA in silence."""

import pytest

SERIAL = "arn:aws:iam::111111111111:mfa/alice"


@pytest.fixture
def keys(aws):
    return aws.iam.add_user("alice").profile


@pytest.mark.parametrize("include", ["include_profile", "parent_profile"])
def test_an_include_of_an_identity_key_spoils_the_profile_and_its_dependants(
    include, credkeep, home, aws, keys
):
    home.write_config(
        {
            "profile common": {"mfa_serial": SERIAL},
            "profile between": {include: "common"},
            "profile work": {include: "between", **keys},
            "profile admin": {"role_arn": aws.iam.add_role("admin"), "source_profile": "work"},
        }
    )

    for id in ["work", "admin"]:
        error = credkeep.fails("process", id)
        assert f"it takes mfa_serial from {include}" in error
        assert "~/.aws/config:8" in error
    assert "profile:work: " not in credkeep.run("list").stderr


def test_a_loop_of_includes_that_loses_nothing_only_warns(credkeep, home, keys):
    home.write_config(
        {
            "profile common": {"include_profile": "work", "output": "json"},
            "profile work": {"include_profile": "common", **keys},
        }
    )

    assert credkeep.fetch("work")["AccessKeyId"] == keys["aws_access_key_id"]
    assert "profile:work: include_profile is ignored" in credkeep.run("list").stderr


@pytest.mark.parametrize(
    ("key", "hint"),
    [
        ("session_tags", "only AssumeRole takes it"),
        ("source_identity", "only AssumeRole takes it"),
        ("mfa_seral", "did you mean mfa_serial?"),
        ("role-arn", "did you mean role_arn?"),
    ],
)
def test_a_key_that_was_meant_to_count_draws_a_warning(key, hint, credkeep, home, keys):
    home.write_config({"profile work": {key: "value", **keys}})

    for command in [
        ["list"],
        ["explain", "work"],
        ["check", "work"],
        ["exec", "work", "--", "true"],
    ]:
        assert f"{key} is ignored (~/.aws/config:2); {hint}" in credkeep.run(*command).stderr


def test_another_tools_key_draws_none(credkeep, home, keys):
    home.write_config({"profile work": {"x_security_token_expires": "soon", **keys}})

    assert credkeep.run("list").stderr == ""
