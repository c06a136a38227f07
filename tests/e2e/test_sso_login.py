"""`login` and `logout` at a portal, and the login that `exec` and `env` offer."""

import re
import stat
from itertools import pairwise
from urllib.parse import parse_qsl, urlsplit

import pytest

from fakes.portal import SCOPE, START_URL, cache_path
from fakes.sso_oidc import DEVICE_GRANT
from harness.endpoint import request
from harness.sign_in import (
    PORTAL,
    SESSION,
    Browser,
    assert_waits_for_login,
    exit_code,
    finish,
    read_json,
    sign_in_status,
    sso_profile,
)
from harness.times import HOUR, MINUTE
from harness.waiting import eventually

PRINTED_URL = r"(http://127\.0\.0\.1:\d+/\S+)\n"


@pytest.fixture(autouse=True)
def browser(home, aws):
    aws.portal.assign("Dev", "Ops")
    admin = {"role_arn": aws.iam.add_role("admin"), "source_profile": "dev"}
    roles = {"profile dev": sso_profile("Dev"), "profile ops": sso_profile("Ops")}
    home.write_config(SESSION | roles | {"profile admin": admin})
    return Browser(home)


@pytest.fixture
def cache(home):
    return cache_path(home.path, "corp")


# Whatever daemon a login starts is stopped with this fixture.
pytestmark = pytest.mark.usefixtures("credkeep")


def query(url):
    return dict(parse_qsl(urlsplit(url).query))


def polls(aws):
    return aws.oidc.calls("CreateToken", grantType=DEVICE_GRANT)


def finish_as_time_passes(login, clock):
    eventually(lambda: clock.advance(1) or login.process.poll() is not None, 30, 0.05)
    return login.process.returncode


def test_one_pkce_login_serves_every_profile_of_the_session(credkeep, aws, browser, cache):
    login = browser.start_login("admin")
    assert "close" in browser.approve().text
    assert finish(login) == 0, login.output
    (registration,) = aws.oidc.calls("RegisterClient")
    assert registration.parameters["scopes"] == [SCOPE]
    assert registration.parameters["issuerUrl"] == START_URL
    assert [call.parameters["grantType"] for call in aws.oidc.calls("CreateToken")] == [
        "authorization_code"
    ]
    assert aws.whose(credkeep.fetch("ops")["AccessKeyId"]) == ["sso-user", "Ops"]
    assert {stat.S_IMODE(path.stat().st_mode) for path in cache.parent.iterdir()} == {0o600}
    assert stat.S_IMODE(cache.parent.stat().st_mode) == 0o700
    for field in ("accessToken", "refreshToken", "clientSecret"):
        assert read_json(cache)[field] not in login.output


def test_a_login_that_is_not_due_opens_no_tab(credkeep, aws, home, browser):
    aws.portal.write_cache(home.path, "corp")
    assert "ready" in credkeep.run("login", "dev").stdout
    assert browser.tabs == []


def test_a_login_notices_a_session_that_ended_behind_a_valid_token(credkeep, aws, home, browser):
    aws.portal.write_cache(home.path, "corp")
    endpoints = [credkeep.endpoint(name) for name in ("dev", "ops", "admin")]
    aws.portal.end_sessions()
    aws.portal.user = "second"
    browser.log_in("dev")
    assert [aws.whose(endpoint.key_id())[0] for endpoint in endpoints] == ["second"] * 3


def test_the_sessions_own_scopes_are_asked_for(aws, home, browser):
    session = PORTAL | {"sso_registration_scopes": f"{SCOPE}, codewhisperer:completions"}
    home.write_config({"sso-session corp": session, "profile dev": sso_profile("Dev")})
    browser.log_in("dev")
    (registration,) = aws.portal.registrations.values()
    assert registration.scopes == [SCOPE, "codewhisperer:completions"]


def test_a_redirect_with_the_wrong_state_is_refused_and_the_login_goes_on(aws, browser):
    login = browser.start_login("dev")
    url = browser.next_tab()
    for rest in ("?code=stray&state=wrong", "?code=stray", "?error=access_denied&state="):
        assert request(query(url)["redirect_uri"] + rest).status == 400
    assert aws.oidc.calls("CreateToken") == []
    browser.approve(url)
    assert finish(login) == 0, login.output


def test_a_login_declined_in_the_browser_fails(browser, cache):
    login = browser.start_login("dev")
    asked = query(browser.next_tab())
    request(f"{asked['redirect_uri']}?error=access_denied&state={asked['state']}")
    assert finish(login) != 0 and "access_denied" in login.output
    assert not cache.exists()


@pytest.mark.parametrize("flow", [[], ["--device-code"]], ids=["pkce", "device"])
def test_a_login_that_nobody_approves_times_out(browser, clock, cache, flow):
    login = browser.start_login("dev", *flow)
    browser.next_tab()
    clock.advance(HOUR)
    assert finish(login) != 0 and "timed out" in login.output
    assert not cache.exists()


def test_no_browser_prints_the_url(browser):
    login = browser.start_login("dev", "--no-browser")
    browser.approve(login.wait_for(PRINTED_URL)[1])
    assert finish(login) == 0, login.output
    assert browser.tabs == []


def test_a_browser_that_cannot_start_leaves_the_url_to_the_person(home, browser):
    login = browser.start_login("dev", env={"BROWSER": home.path / "missing"})
    browser.approve(login.wait_for(PRINTED_URL)[1])
    assert finish(login) == 0, login.output


@pytest.mark.parametrize(
    ("flags", "env"),
    [(["--device-code"], {}), ([], {"SSH_CONNECTION": "192.0.2.1 5 192.0.2.2 22"})],
    ids=["flag", "ssh"],
)
def test_the_device_flow_shows_its_code_and_can_be_refreshed(
    credkeep, aws, browser, clock, flags, env
):
    login = browser.start_login("dev", *flags, env=env)
    url = login.wait_for(PRINTED_URL)[1]
    login.wait_for(f"code {query(url)['user_code']}")
    browser.approve(url)
    assert finish_as_time_passes(login, clock) == 0, login.output
    assert aws.oidc.calls("Authorize") == []
    clock.advance(2 * HOUR)
    assert aws.whose(credkeep.fetch("ops")["AccessKeyId"]) == ["sso-user", "Ops"]


def test_polling_keeps_its_interval_and_slows_down_when_told(aws, browser, clock):
    aws.oidc.poll_interval, aws.oidc.slow_downs = 5, 1
    login = browser.start_login("dev", "--device-code")
    eventually(lambda: polls(aws), 30)
    eventually(lambda: clock.advance(1) or len(polls(aws)) >= 3, 30, 0.03)
    browser.approve()
    assert finish_as_time_passes(login, clock) == 0, login.output
    assert [call.error for call in polls(aws)].count("SlowDownException") == 1
    assert min(b.time - a.time for a, b in pairwise(polls(aws))) >= 9.9


def test_polling_outlasts_a_short_outage(aws, browser, clock):
    aws.oidc.inject("5xx", "CreateToken", times=3)
    login = browser.start_login("dev", "--device-code")
    browser.approve()
    assert finish_as_time_passes(login, clock) == 0, login.output


def test_a_declined_device_code_fails(aws, browser, clock):
    login = browser.start_login("dev", "--device-code")
    browser.next_tab()
    aws.oidc.decide_devices(approved=False)
    assert finish_as_time_passes(login, clock) != 0
    assert "declined" in login.output


def test_a_registration_is_reused_while_it_lives(aws, browser, clock):
    for pause, registrations in [(0, 1), (24 * HOUR, 1), (90 * 24 * HOUR, 2)]:
        clock.advance(pause)
        browser.log_in("dev")
        assert len(aws.oidc.calls("RegisterClient")) == registrations
    assert len({query(tab)["state"] for tab in browser.tabs}) == 3
    assert len({query(tab)["code_challenge"] for tab in browser.tabs}) == 3


def test_a_registration_that_aws_has_forgotten_is_replaced(aws, browser, clock):
    """With PKCE only the browser sees the refusal, so the login after it must register anew."""
    browser.log_in("dev")
    aws.portal.registrations.clear()
    clock.advance(2 * HOUR)
    login = browser.start_login("dev")
    browser.approve()
    assert finish(login) == 0, login.output


def test_concurrent_logins_to_one_session_open_one_tab(aws, browser):
    first = browser.start_login("dev")
    url = browser.next_tab()
    others = [browser.start_login(*it) for it in (["ops"], ["admin"], ["--sso-session", "corp"])]
    for login in others:
        login.wait_for("waiting")
    browser.approve(url)
    assert [finish(login) for login in [first, *others]] == [0] * 4
    assert len(browser.tabs) == len(aws.portal.sign_ins) == 1


def test_a_waiting_login_takes_over_from_one_that_was_interrupted(browser):
    first = browser.start_login("dev")
    browser.next_tab()
    second = browser.start_login("ops")
    second.wait_for("waiting")
    first.close()
    browser.approve()
    assert finish(second) == 0, second.output


def test_logout_ends_the_portal_session_and_all_that_came_from_it(
    credkeep, aws, browser, clock, cache
):
    browser.log_in("dev")
    endpoints = {name: credkeep.endpoint(name) for name in ("dev", "ops", "admin")}
    credkeep.run("logout", "ops")
    assert aws.portal.sign_ins[0].ends <= clock.now()
    assert not cache.exists()
    for name, endpoint in endpoints.items():
        assert_waits_for_login(endpoint, name)


def test_logout_ends_a_session_whose_access_token_has_expired(credkeep, aws, home, clock, cache):
    aws.portal.write_cache(home.path, "corp")
    clock.advance(2 * HOUR)
    credkeep.run("logout", "dev")
    assert aws.portal.sign_ins[0].ends <= clock.now()
    assert not cache.exists()


def test_logout_in_an_outage_forgets_the_tokens_and_says_so(credkeep, aws, home, cache):
    aws.portal.write_cache(home.path, "corp")
    dev = credkeep.endpoint("dev")
    aws.sso.inject("refuse", "Logout")
    assert "not told" in credkeep.run("logout", "dev", check=False).stderr
    assert not cache.exists()
    assert_waits_for_login(dev, "dev")


def test_logout_without_a_sign_in_claims_to_end_none(credkeep, aws):
    assert "ended" not in credkeep.run("logout", "dev").stdout
    assert aws.sso.calls() == []


@pytest.mark.parametrize("command", [["env", "dev"], ["exec", "dev", "--", "echo", "ran"]])
def test_without_a_terminal_a_due_login_is_only_named(credkeep, aws, browser, command):
    result = credkeep.run(*command, check=False)
    assert result.returncode != 0 and result.stdout == ""
    assert re.search("credkeep login (profile:)?dev", result.stderr)
    assert browser.tabs == aws.oidc.calls() == []


@pytest.mark.parametrize(
    ("command", "result"),
    [(["env", "dev"], "FULL_URI"), (["exec", "dev", "--", "expr", "400", "+", "56"], "456\r\n")],
    ids=["env", "exec"],
)
def test_on_a_terminal_a_due_login_is_offered(credkeep, browser, command, result):
    terminal = credkeep.on_terminal(*command)
    terminal.expect_exact("[Y/n]")
    assert browser.tabs == []
    terminal.sendline("")
    browser.approve()
    terminal.expect_exact(result)
    assert exit_code(terminal) == 0


def test_a_declined_offer_runs_nothing(credkeep, home, browser):
    terminal = credkeep.on_terminal("exec", "dev", "--", "touch", "ran")
    terminal.expect_exact("[Y/n]")
    terminal.sendline("n")
    assert exit_code(terminal) != 0
    assert browser.tabs == [] and not (home.path / "ran").exists()


@pytest.mark.parametrize("accepted", [True, False])
def test_a_login_is_offered_while_credentials_are_still_held(
    credkeep, aws, home, browser, clock, accepted
):
    aws.portal.write_cache(home.path, "corp")
    credkeep.fetch("dev")
    aws.portal.end_sessions()
    clock.advance(41 * MINUTE)
    eventually(lambda: sign_in_status(credkeep)["login_due"])
    terminal = credkeep.on_terminal("exec", "dev", "--", "true")
    terminal.expect_exact("[Y/n]")
    terminal.sendline("y" if accepted else "n")
    if accepted:
        browser.approve()
    assert exit_code(terminal) == 0
    assert sign_in_status(credkeep)["login_due"] != accepted


def test_a_login_in_an_outage_opens_no_tab_and_keeps_the_sign_in(
    credkeep, aws, home, browser, clock
):
    cache = aws.portal.write_cache(home.path, "corp")
    before = read_json(cache)
    aws.oidc.inject("reset")
    clock.advance(2 * HOUR)
    assert "unreachable" in credkeep.fails("login", "dev")
    assert browser.tabs == [] and read_json(cache) == before


def test_a_refused_registration_names_the_settings(credkeep, aws, browser):
    aws.oidc.inject("refuse", "RegisterClient", code="InvalidRequestException")
    assert "sso_start_url" in credkeep.fails("login", "dev")
    assert browser.tabs == []


def test_a_person_who_logs_in_and_out_gets_no_notice(credkeep, home, browser):
    home.write_settings(f"on_login_needed = touch {home.path}/told\n")
    browser.log_in("dev")
    credkeep.run("logout", "dev")
    browser.log_in("dev")
    assert not (home.path / "told").exists()
