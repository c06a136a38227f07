"""The mistakes that people make in files and commands, and what each is answered with."""

import pytest

from harness.sign_in import SESSION


@pytest.fixture
def keys(aws):
    return aws.iam.add_user("alice").profile


def test_a_lost_header_is_named_when_the_profile_above_is_used(credkeep, home, aws, keys):
    home.write_credentials({"base": keys})
    home.write_config(
        f"[profile dev]\nrole_arn = {aws.iam.add_role('dev')}\nsource_profile = base\n"
        f"#[profile prod]\nrole_arn = {aws.iam.add_role('prod')}\n"
    )
    warning = "profile:dev: role_arn is repeated, and the last one wins (~/.aws/config:5)"
    for command in [["list"], ["check", "dev"], ["env", "dev"]]:
        assert credkeep.run(*command).stderr.count(warning) == 1


def test_a_misspelt_header_word_is_named(credkeep, home, keys):
    sections = {"profile t1": keys, "profle t5": keys, "sso_session corp": {}, "vendor corp": {}}
    home.write_config(sections)
    assert "write [profile t5]" in credkeep.fails("process", "t5")
    warnings = [line for line in credkeep.run("list").stderr.splitlines() if "ignored" in line]
    assert len(warnings) == 2 and "did you mean sso-session?" in warnings[1]


@pytest.mark.parametrize(
    ("id", "secret", "token", "warning"),
    [
        ("s" * 40, "AKIA" + "A" * 16, {}, "swapped"),
        ("ASIA" + "A" * 16, "s" * 40, {}, "add aws_session_token"),
        ("ASIA" + "A" * 16, "s" * 40, {"aws_session_token": "t"}, None),
        ("AKIA" + "A" * 16, "s" * 40, {}, None),
    ],
)
def test_keys_that_aws_would_refuse_draw_a_warning(id, secret, token, warning, credkeep, home):
    keys = {"aws_access_key_id": id, "aws_secret_access_key": secret}
    home.write_credentials({"dev": keys | token})
    said = credkeep.run("list").stderr
    assert warning in said if warning else said == ""
    assert id not in said and secret not in said


def test_an_unknown_id_points_at_a_file_variable_that_names_nothing(credkeep, home):
    error = credkeep.fails("process", "dev", env={"AWS_CONFIG_FILE": str(home.path / "confg")})
    assert "AWS_CONFIG_FILE names ~/confg, which is missing or empty" in error


def test_aws_vaults_profiles_say_what_they_lack(credkeep, home, aws, keys):
    role = {"role_arn": aws.iam.add_role("admin")}
    home.write_config({"profile work": {"region": "us-east-1"}, "profile admin": keys | role})
    assert "`credkeep add store work`" in credkeep.fails("process", "work")
    assert "`source_profile = admin`" in credkeep.fails("process", "admin")


def test_logging_in_to_a_sessions_name_gives_the_command(credkeep, home):
    home.write_config(SESSION)
    assert "`credkeep login --sso-session corp`" in credkeep.fails("login", "corp")
    assert "--sso-session" not in credkeep.fails("login", "other")


@pytest.mark.parametrize(
    ("line", "tip"),
    [
        ("login --profile dev", "with no flag"),
        ("exec dev aws s3 ls", "put -- before the command"),
        ("export dev", "`credkeep env`"),
        ("add work", "`credkeep add store NAME`"),
        ("complet", "'completions'"),
        ("grant dev --ttl 0", "30m"),
    ],
)
def test_bad_usage_exits_2_with_a_tip(line, tip, credkeep):
    result = credkeep.run(*line.split(), check=False)
    assert result.returncode == 2 and tip in result.stderr
    assert "'complete'" not in result.stderr and "-- --profile" not in result.stderr


@pytest.mark.parametrize("before", [[], ["status"], ["env", "--format"], ["exec", "dev"]])
def test_bad_usage_shows_control_characters_as_text(before, credkeep):
    assert r"a\u{202e}\u{9b}\nb" in credkeep.fails(*before, "a\u202e\u009b\nb")


@pytest.mark.parametrize("command", ["env", "check", "explain", "container"])
def test_a_misspelt_region_is_named_once(command, credkeep, home, keys):
    home.write_config({"profile dev": keys | {"region": "eu-west1"}})
    assert credkeep.run(command, "dev").stderr.count('"eu-west1" is not an AWS region') == 1
