"""`login` and `logout` need no more of a profile than `aws sso login` does."""

import pytest

from fakes.portal import START_URL, cache_path
from fakes.sso_oidc import DEVICE_GRANT
from harness.keyring import Keyring
from harness.sign_in import PORTAL, SESSION, Browser, finish, legacy_profile, read_json, sso_profile


@pytest.fixture(autouse=True)
def browser(home, aws):
    aws.portal.assign("Dev")
    return Browser(home)


@pytest.mark.parametrize(
    ("lines", "user", "settings"),
    [
        (PORTAL, legacy_profile("Dev"), ""),
        ({"sso_session": "corp"}, sso_profile("Dev"), ""),
        ({"sso_session": "corp"}, sso_profile("Dev"), "sign_in_cache = store"),
    ],
    ids=["legacy", "session", "sealed"],
)
def test_a_profile_with_only_a_portal_signs_in_and_out(
    lines, user, settings, credkeep, home, aws, browser
):
    if settings:
        Keyring(home)
    home.write_settings(settings)
    home.write_config(SESSION | {"profile portal": lines, "profile dev": user})

    browser.log_in("portal")
    assert aws.whose(credkeep.fetch("dev")["AccessKeyId"]) == ["sso-user", "Dev"]
    assert "sso_account_id" in credkeep.fails("process", "portal")

    assert "signed out" in credkeep.run("logout", "portal").stdout
    assert aws.sso.calls("Logout") and "credkeep login" in credkeep.fails("process", "dev")


@pytest.mark.parametrize(
    ("header", "env"),
    [("default", {}), ("profile portal", {"AWS_PROFILE": "portal"}), ("profile only", {})],
)
def test_it_need_not_be_named(header, env, home, browser):
    home.write_config({header: PORTAL})
    login = browser.start_login(env=env)
    browser.approve()
    assert finish(login) == 0, login.output
    assert cache_path(home.path, START_URL).exists()


def test_doctor_minds_it_only_where_it_is_to_sign(credkeep, home, browser):
    profiles = {"profile portal": {"sso_session": "corp"}, "profile dev": sso_profile("Dev")}
    home.write_config(SESSION | profiles)
    browser.log_in("portal")
    assert "portal" not in credkeep.run("doctor").stdout
    named = credkeep.run("doctor", env={"AWS_PROFILE": "portal"}, check=False)
    assert named.returncode == 1 and "sso_account_id" in named.stdout


def test_a_session_is_signed_out_of_by_its_name(credkeep, home, aws, browser):
    home.write_config(SESSION | {"profile dev": sso_profile("Dev")})
    browser.log_in("dev")
    assert "credkeep logout --sso-session corp" in credkeep.fails("logout", "corp")
    assert "signed out of corp" in credkeep.run("logout", "--sso-session", "corp").stdout
    assert aws.sso.calls("Logout") and "credkeep login" in credkeep.fails("process", "dev")


def test_another_fault_opens_no_browser(credkeep, home, browser):
    profiles = {"profile dev": sso_profile("Dev"), "profile lost": {"sso_session": "nowhere"}}
    home.write_config(SESSION | profiles)
    assert "virginia" in credkeep.fails("login", "dev", "--region", "virginia")
    assert '"nowhere" does not exist' in credkeep.fails("login", "lost")
    assert browser.tabs == []


@pytest.mark.parametrize("lines", [{}, {"sso_region": "us-east-1"}], ids=["none", "other"])
def test_the_region_is_the_one_that_the_host_names(lines, credkeep, home, aws, browser):
    session = {"sso_start_url": "https://ssoins-1.portal.eu-west-1.app.aws"} | lines
    home.write_config({"sso-session corp": session, "profile dev": sso_profile("Dev")})
    browser.log_in("dev")
    assert read_json(cache_path(home.path, "corp"))["region"] == "eu-west-1"
    assert aws.whose(credkeep.fetch("dev")["AccessKeyId"]) == ["sso-user", "Dev"]


def test_wsl_gets_the_device_code_and_still_a_browser(home, aws, browser, clock):
    home.write_config(SESSION | {"profile dev": sso_profile("Dev")})
    login = browser.start_login("dev", env={"WSL_DISTRO_NAME": "Ubuntu"})
    browser.approve()
    assert finish(login) == 0, login.output
    assert {it.parameters["grantType"] for it in aws.oidc.calls("CreateToken")} == {DEVICE_GRANT}
