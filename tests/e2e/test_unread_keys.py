"""Keys that nothing reads never skip a role or MFA in silence."""

import pytest


@pytest.fixture
def keys(aws):
    return aws.iam.add_user("alice").profile


@pytest.mark.parametrize(
    ("key", "hint"),
    [
        ("session_tags", "only AssumeRole takes it"),
        ("source_identity", "only AssumeRole takes it"),
        ("mfa_seral", "did you mean mfa_serial?"),
        ("include_profil", "did you mean include_profile?"),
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
