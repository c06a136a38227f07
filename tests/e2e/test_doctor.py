"""`doctor`: each finding when its cause is there, and none once its fix is applied."""

import re
from urllib.parse import urlsplit

import pytest

from fakes.keys import ACCOUNT
from harness.clients import caller_identity
from harness.sign_in import SESSION, Browser, read_json, sso_profile
from harness.two_roles import secrets_issued, write_two_roles

URL = "AWS_CONTAINER_CREDENTIALS_FULL_URI"
TOKEN = "AWS_CONTAINER_AUTHORIZATION_TOKEN"
TOKEN_FILE = "AWS_CONTAINER_AUTHORIZATION_TOKEN_FILE"


@pytest.fixture(autouse=True)
def alice(home, aws):
    return write_two_roles(home, aws)


@pytest.fixture
def shell(credkeep):
    return credkeep.variables("dev")


@pytest.fixture
def findings(credkeep):
    def run(env, without=("plain_keys",)):
        """The fixtures have plain keys, which are always noted."""
        found = credkeep.json("doctor", "--json", env=env, check=False)["findings"]
        assert all(finding["message"] and finding["fix"] for finding in found)
        return [finding for finding in found if finding["code"] not in without]

    return run


@pytest.fixture
def finds(credkeep, findings):
    """Asserts that this is the one finding, in both forms of output, and returns its text."""

    def run(code, env):
        found = findings(env)
        assert [(it["code"], it["severity"]) for it in found] == [(code, "problem")], found
        result = credkeep.run("doctor", env=env, check=False)
        assert result.returncode != 0
        assert found[0]["message"] in result.stdout and found[0]["fix"] in result.stdout
        return result.stdout

    return run


def add_profiles(home, sections):
    extra = home.write("extra", sections).read_text()
    home.write_config(f"{home.config.read_text()}\n{extra}")


def run_fix(home, text, env, then="true"):
    command = re.search("fix: run `(.+?)`", text)[1]
    return home.run("sh", "-c", f"{command} && {then}", env=env)


def test_a_sound_shell_has_no_finding_and_costs_no_call(credkeep, aws, shell, findings):
    calls = len(aws.sts.calls())
    assert findings(shell) == []
    assert "no problems" in credkeep.run("doctor", env=shell).stdout
    assert len(aws.sts.calls()) == calls


def test_plain_keys_are_noted_unless_the_variables_win(credkeep, shell, findings):
    [note] = findings(shell, without=())
    assert (note["code"], note["severity"]) == ("plain_keys", "note")
    assert "~/.aws/credentials:2" in note["message"] and "--keys" in note["fix"]
    result = credkeep.run("exec", "dev", "--keys", "--", "credkeep", "doctor")
    assert "polars" not in result.stdout


@pytest.mark.parametrize(
    ("code", "profile"),
    [("withheld_setting", {"tool_api_key": "hush"}), ("exported_region", {"region": "eu-west-2"})],
)
def test_what_a_program_would_see_otherwise_is_noted(home, alice, shell, findings, code, profile):
    add_profiles(home, {"profile other": alice.profile | profile})
    [note] = findings(shell)
    assert (note["code"], note["severity"]) == (code, "note") and "hush" not in str(note)


def test_a_credentials_file_that_sdks_cannot_read_is_noted(credkeep, home, findings):
    home.write_credentials(home.credentials.read_text().encode("utf-16"))
    assert [it["code"] for it in findings(credkeep.variables("dev"))] == ["hidden_credentials"]


def test_a_following_shell_is_sound_too(credkeep, findings):
    credkeep.run("use", "dev")
    assert findings(credkeep.variables("--follow")) == []


def test_outside_credkeep_it_only_takes_notes_and_starts_no_daemon(credkeep, findings):
    assert {it["code"] for it in findings({})} == {"not_connected", "no_daemon"}
    credkeep.run("doctor")
    assert credkeep.status() is None


def test_a_shell_whose_daemon_has_stopped(credkeep, shell, finds):
    credkeep.run("stop")
    finds("no_daemon", shell)


def test_key_variables(home, alice, shell, finds):
    env = shell | alice.variables
    text = finds("key_variables", env)
    assert "AWS_ACCESS_KEY_ID" in text
    run_fix(home, text, env, "credkeep doctor")


@pytest.mark.parametrize("name", ["AWS_PROFILE", "AWS_DEFAULT_PROFILE"])
def test_a_profile_variable(home, shell, finds, name):
    env = shell | {name: "prod"}
    run_fix(home, finds("profile_variable", env), env, "credkeep doctor")


def test_default_keys_count_only_where_sdks_see_them(home, alice, shell, finds, findings):
    env = shell | {"AWS_PROFILE": None}
    assert findings(env) == []
    home.write_credentials({"base": alice.profile, "default": alice.profile})
    assert caller_identity(home, "boto3", env=env)["Arn"] == alice.identity.arn
    text = finds("default_keys", env)
    assert "~/.aws/credentials:6" in text
    assert findings(shell) == []
    run_fix(home, text, env, "credkeep doctor")


def test_a_boto_file_counts_only_with_keys(credkeep, home, alice, shell, finds, findings):
    env = shell | {"BOTO_CONFIG": None}
    home.write(".boto", {"Boto": {"num_retries": 3}})
    assert findings(env) == []
    home.write(".boto", {"Credentials": alice.profile})
    assert caller_identity(home, "boto3", env=env)["Arn"] == alice.identity.arn
    assert "~/.boto" in finds("boto_config", env)
    assert findings(credkeep.variables("dev")) == []


@pytest.mark.parametrize("name", ["HTTP_PROXY", "http_proxy", "ALL_PROXY"])
def test_a_proxy_that_catches_loopback(aws, credkeep, finds, findings, name):
    proxy = {name: aws.proxy.url}
    env = credkeep.variables("dev", env=proxy | {"NO_PROXY": "127.0.0.1"}) | proxy
    assert findings(env) == []
    for hosts in (None, "localhost,.example.com"):
        assert name in finds("proxy", env | {"NO_PROXY": hosts, "no_proxy": hosts})
    assert aws.proxy.calls() == []


def test_a_revoked_token(credkeep, home, shell, finds):
    credkeep.run("revoke", "--all")
    run_fix(home, finds("stale_token", shell), shell, "credkeep doctor")


def test_either_copy_of_the_token_can_be_the_stale_one(credkeep, home, shell, finds):
    finds("stale_token", shell | {TOKEN: credkeep.endpoint("prod").token})
    finds("stale_token", shell | {TOKEN_FILE: home.path / "gone"})
    finds("stale_token", shell | {TOKEN: None, TOKEN_FILE: None})


def test_a_token_file_that_ends_in_a_newline(home, shell, finds):
    path = home.write("token", f"{shell[TOKEN]}\n")
    assert "newline" in finds("stale_token", shell | {TOKEN_FILE: path})


def test_a_stale_port_is_never_sent_the_token(aws, home, shell, finds):
    env = shell | {URL: aws.container.url + urlsplit(shell[URL]).path}
    run_fix(home, finds("stale_port", env), env, "credkeep doctor")
    assert aws.container.calls() == []


def test_only_a_file_with_secrets_must_be_private(home, shell, finds, findings):
    home.config.chmod(0o644)
    assert findings(shell) == []
    home.credentials.chmod(0o644)
    run_fix(home, finds("readable_file", shell), shell, "credkeep doctor")


def test_a_token_cache_that_others_can_read(aws, home, shell, finds):
    add_profiles(home, SESSION | {"profile portal": sso_profile("Dev")})
    aws.portal.write_cache(home.path, "corp").chmod(0o644)
    run_fix(home, finds("readable_file", shell), shell, "credkeep doctor")


def test_an_invalid_profile(aws, home, shell, finds):
    add_profiles(home, {"profile lost": {"role_arn": aws.iam.add_role("x"), "source_profile": "y"}})
    text = finds("invalid_id", shell)
    assert "profile:lost" in text and "~/.aws/config:" in text


def test_a_process_that_this_shell_does_not_find(credkeep, home, shell, finds, findings):
    program = home.write_script("bin/get-keys", "touch ~/ran")
    add_profiles(home, {"profile tool": {"credential_process": "get-keys --secret hunter2"}})
    path = {"PATH": f"{program.parent}:{home.env['PATH']}"}
    text = finds("missing_program", shell)
    assert "get-keys" in text and "hunter2" not in text
    assert findings(shell | path) == [] and not (home.path / "ran").exists()


def test_a_due_login(aws, home, shell, finds, findings):
    aws.portal.assign("Dev")
    add_profiles(home, SESSION | {"profile portal": sso_profile("Dev")})
    assert "credkeep login profile:portal" in finds("login_due", shell)
    Browser(home).log_in("portal")
    assert findings(shell) == []


@pytest.mark.parametrize(("ahead", "side"), [(600, "ahead of"), (-600, "behind")])
def test_clock_skew_in_awss_replies(credkeep, aws, shell, finds, findings, ahead, side):
    def check_with_skew(seconds):
        aws.sts.skew = -seconds
        credkeep.run("check", "dev")

    check_with_skew(ahead)
    assert side in finds("clock_skew", shell)
    check_with_skew(2)
    assert findings(shell) == []


def test_the_output_is_safe_to_paste(credkeep, aws, home, alice, shell):
    cache = aws.portal.write_cache(home.path, "corp")
    cache.chmod(0o644)
    add_profiles(home, SESSION | {f"profile {ACCOUNT}_Dev": sso_profile("Dev", session="gone")})
    add_profiles(home, f"[profile pasted]\n{alice.secret}\n")
    home.write(".boto", {"Credentials": alice.profile})
    proxy = aws.proxy.url.replace("//", "//someone:hunter2@")
    env = shell | alice.variables | {"BOTO_CONFIG": None, "http_proxy": proxy, "no_proxy": "x"}
    env[URL] = f"{aws.container.url}/?token=hunter2"
    private = [ACCOUNT, str(home.path), alice.id, "hunter2", shell[TOKEN], *secrets_issued(aws)]
    private.append(read_json(cache)["accessToken"])
    for flags in ([], ["--json"]):
        result = credkeep.run("doctor", *flags, env=env, check=False)
        assert result.stdout.count("fix") >= 6
        assert [text for text in private if text in result.stdout + result.stderr] == []


def test_a_file_variable_that_names_nothing(credkeep, home, findings):
    def missing(path):
        found = findings({"AWS_CONFIG_FILE": str(path)})
        return [it["message"] for it in found if it["code"] == "missing_file"]

    assert missing(home.config) == []
    assert missing(home.path / "confg") == ["AWS_CONFIG_FILE names ~/confg, which does not exist"]


def test_a_shell_with_another_id_than_its_folder(credkeep, shell, findings):
    credkeep.run("use", "dev")
    assert findings(shell) == []
    credkeep.run("use", "prod")
    [found] = findings(shell)
    assert (found["code"], found["severity"]) == ("other_id", "note")
    assert "get profile:dev" in found["message"] and "is profile:prod" in found["message"]
