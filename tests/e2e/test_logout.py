"""After a logout the AWS CLI signs as nobody, says what to do, and can still log in."""

import pytest

from harness.clients import LongLivedClient
from harness.paths import BINARY
from harness.profiles import role
from harness.programs import Programs
from harness.sign_in import Browser, finish, legacy_profile, sso_profile

# The CLI would follow any other to find the portal.
START_URL = "https://example.awsapps.com/start"
PORTAL = {"sso_start_url": START_URL, "sso_region": "us-east-1"}

# For each profile, the names behind its keys.
PROFILES = {"prod": "sso-user Admin", "old": "sso-user Admin", "audit": "sso-user Admin audit"}


@pytest.fixture
def programs(home, aws):
    aws.portal.assign("Admin")
    for session in "corp", None:
        aws.portal.write_cache(home.path, session, start_url=START_URL)
    home.write_credentials({"base": aws.iam.add_user("alice").profile})
    profiles = {
        "prod": sso_profile("Admin"),
        "old": legacy_profile("Admin") | PORTAL,
        "audit": role(aws, "audit", "prod", sso_session="corp"),
        "dev": role(aws, "dev"),
    }
    profiles = {f"profile {name}": it for name, it in profiles.items()}
    home.write_config({"sso-session corp": PORTAL} | profiles)
    return Programs(home, aws)


@pytest.mark.parametrize("name", PROFILES)
def test_the_clis_own_cache_ends_too(name, programs, credkeep, home):
    for profile in name, "dev":
        programs.run(programs.command("cli-v2", profile))
    own, other = credkeep.variables(name), credkeep.variables("dev")
    before = len(programs.requests())

    credkeep.run("logout", name, env=own)

    for env, profile in (own, None), (other, name):
        result = programs.run(programs.command("cli-v2", profile), env=env, check=False)
        assert f"credkeep login profile:{name}" in result.stderr
    assert programs.run(programs.command("cli-v2", name), check=False).returncode != 0
    assert len(programs.requests()) == before
    [kept] = (home.path / ".aws/cli/cache").glob("*.json")
    assert "assumed-role/dev/" in kept.read_text()


@pytest.mark.parametrize("policy", [[], ["--read-only"]], ids=["whole", "narrowed"])
def test_a_program_that_starts_while_it_is_due_goes_on_after_a_login(
    policy, programs, credkeep, home, aws
):
    shell = credkeep.json("env", "audit", *policy, "--format=json")
    credkeep.run("logout", "audit")
    program = LongLivedClient(home, "js", env=shell)
    assert "Error" in program.attempt()
    result = programs.run(programs.command("cli-v2"), env=shell, check=False)
    assert "credkeep login profile:audit" in result.stderr

    aws.portal.write_cache(home.path, "corp", start_url=START_URL)

    assert "/audit/" in program.call()["Arn"]


@pytest.mark.parametrize("is_own", [True, False], ids=["own", "named"])
@pytest.mark.parametrize("name", PROFILES)
def test_aws_sso_login_works_while_it_is_due(name, is_own, programs, credkeep, home):
    browser, shell = Browser(home), credkeep.variables(name if is_own else "dev")
    credkeep.run("logout", name)
    profile = [] if is_own else [f"--profile={name}"]

    login = home.start(programs.cli_v2("sso", "login", "--use-device-code", *profile), shell)
    browser.approve()
    assert finish(login) == 0, login.output

    home.run(BINARY, "list")
    programs.run(programs.command("cli-v2", None if is_own else name), env=shell)
    assert programs.signers() == {PROFILES[name]}
