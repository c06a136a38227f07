"""A portal session from its start to its end: a long day, outages, and the login that falls due."""

import pytest

from harness.clients import LongLivedClient, caller_identity
from harness.sign_in import (
    SESSION,
    Browser,
    assert_waits_for_login,
    legacy_profile,
    read_json,
    sign_in_status,
    sso_profile,
)
from harness.times import HOUR, MINUTE, moment
from harness.waiting import eventually

NAMES = ["admin", "dev", "ops"]


@pytest.fixture(autouse=True)
def profiles(home, aws):
    aws.portal.assign("Dev", "Ops")
    admin = {"role_arn": aws.iam.add_role("admin"), "source_profile": "dev"}
    roles = {"profile dev": sso_profile("Dev"), "profile ops": sso_profile("Ops")}
    home.write_config(SESSION | roles | {"profile admin": admin})


@pytest.fixture
def cache(home, aws):
    return aws.portal.write_cache(home.path, "corp")


@pytest.fixture
def notices(home):
    """Reads what the `on_login_needed` command has been told, a line for each run."""
    log = home.write("notices", "")
    script = home.write_script("notify", f'echo "$1|$CREDKEEP_LOGIN_MESSAGE" >> {log}')
    home.write_settings(f"on_login_needed = {script} 'two words'\n")
    return lambda: log.read_text().splitlines()


def let_login_fall_due(credkeep, aws, clock):
    aws.portal.end_sessions()
    clock.advance(41 * MINUTE)
    eventually(lambda: sign_in_status(credkeep)["login_due"])


def test_one_login_lasts_a_twelve_hour_day_with_a_two_hour_sleep(credkeep, aws, home, clock):
    aws.portal.session_length = 12 * HOUR
    browser = Browser(home)
    browser.log_in("dev")
    endpoints = [credkeep.endpoint(name) for name in NAMES]
    program = LongLivedClient(home, "boto3", "admin")
    for step in [5 * MINUTE] * 48 + [2 * HOUR] + [5 * MINUTE] * 71:
        clock.advance(step)
        for endpoint, role in zip(endpoints, ["admin", "Dev", "Ops"], strict=True):
            served = endpoint.credentials()
            key = aws.keys.issued[served["AccessKeyId"]]
            assert key.identity.name == role
            assert clock.now() < moment(served["Expiration"]) <= key.expires
        assert "assumed-role/admin/" in program.call()["Arn"]
    assert len(browser.tabs) == len(aws.portal.sign_ins) == 1
    refused = [(it.action, it.error) for it in aws.oidc.calls() + aws.sts.calls() if it.error]
    # The sleep can overtake a renewal that is under way.
    assert refused in ([], [("AssumeRole", "ExpiredToken")])
    assert len(aws.oidc.calls("CreateToken", grantType="refresh_token")) <= 16
    assert len(aws.sso.calls(role_name="Ops")) <= 18

    clock.advance(3 * HOUR)
    for endpoint, name in zip(endpoints, NAMES, strict=True):
        assert_waits_for_login(endpoint, name)
    browser.log_in("ops")
    assert "assumed-role/admin/" in program.call()["Arn"]


def test_held_credentials_outlive_the_portal_session(credkeep, aws, clock, cache):
    dev = credkeep.endpoint("dev")
    held = aws.keys.issued[dev.key_id()]
    let_login_fall_due(credkeep, aws, clock)
    assert dev.key_id() == held.id
    assert credkeep.json("process", "dev")["AccessKeyId"] == held.id
    newcomer = credkeep.run("exec", "dev", "--", "echo", "ran")
    assert newcomer.stdout == "ran\n" and "credkeep login" in newcomer.stderr

    status = sign_in_status(credkeep)
    assert moment(status["access_ends"]) == held.expires
    assert f"a login is due; access ends {status['access_ends']}" in credkeep.run("status").stdout
    assert "credkeep login" in credkeep.fails("env", "ops")

    clock.advance(20 * MINUTE)
    assert_waits_for_login(dev, "dev")


def test_credentials_are_held_anew_after_another_programs_refresh(
    credkeep, aws, home, clock, cache
):
    """Its write could be another person's login, so they are fetched again while that works."""
    aws.sso.lifetime = 8 * HOUR
    dev = credkeep.endpoint("dev")
    clock.advance(2 * HOUR)
    caller_identity(home, "boto3", env={"AWS_PROFILE": "ops"})
    eventually(lambda: len(aws.sso.calls(role_name="Dev")) == 2)
    eventually(lambda: [it["state"] for it in credkeep.status()["ids"]] == ["ready"])
    aws.portal.end_sessions()
    clock.advance(2 * HOUR)
    assert aws.whose(dev.key_id()) == ["sso-user", "Dev"]


def test_an_ended_session_is_not_tried_again_and_again(credkeep, aws, clock, cache):
    endpoints = {name: credkeep.endpoint(name) for name in NAMES}
    aws.portal.end_sessions()
    clock.advance(61 * MINUTE)
    for _ in range(20):
        for name, endpoint in endpoints.items():
            assert_waits_for_login(endpoint, name)
        clock.advance(5 * MINUTE)
    assert [call.error for call in aws.oidc.calls()] == ["InvalidGrantException"]
    assert len(aws.sso.calls()) == 2


@pytest.mark.parametrize("kind", ["5xx", "throttle", "reset", "garbage"])
def test_an_outage_is_not_an_ended_session(credkeep, aws, clock, cache, notices, kind):
    dev = credkeep.endpoint("dev")
    before = read_json(cache)
    outage = aws.oidc.inject(kind)
    clock.advance(2 * HOUR)
    response = dev.get()
    assert response.status == 503 and "credkeep login" not in response.text
    assert not sign_in_status(credkeep)["login_due"]
    assert read_json(cache) == before
    outage.clear()
    clock.advance(2 * MINUTE)
    assert aws.whose(eventually(dev.key_id)) == ["sso-user", "Dev"]
    assert notices() == []


def test_a_token_that_still_works_is_used_while_its_refresh_fails(credkeep, aws, clock, cache):
    aws.oidc.inject("5xx")
    clock.advance(50 * MINUTE)
    assert aws.whose(credkeep.fetch("dev")["AccessKeyId"]) == ["sso-user", "Dev"]


def test_a_lapsed_registration_asks_for_a_login(credkeep, aws, clock, cache):
    clock.advance(91 * 24 * HOUR)
    assert "credkeep login" in credkeep.fails("env", "dev")
    assert aws.oidc.calls() == []


def test_status_shows_what_a_sign_in_covers_and_no_secret(credkeep, cache):
    credkeep.fetch("dev")
    status = sign_in_status(credkeep)
    assert sorted(status["covers"]) == [f"profile:{name}" for name in NAMES]
    assert (status["name"], status["login_due"], status["ends"]) == ("corp", False, None)
    shown = credkeep.run("status").stdout + credkeep.run("status", "--json").stdout
    assert "covers profile:admin, profile:dev, profile:ops" in shown
    for field in ("accessToken", "refreshToken", "clientSecret"):
        assert read_json(cache)[field] not in shown + credkeep.log()


def test_status_shows_when_a_legacy_sign_in_ends(credkeep, aws, home, clock):
    home.write_config({"profile dev": legacy_profile("Dev")})
    ends = read_json(aws.portal.write_cache(home.path, None))["expiresAt"]
    dev = credkeep.endpoint("dev")
    assert sign_in_status(credkeep)["ends"] == ends
    assert f"ends {ends}" in credkeep.run("status").stdout
    clock.advance(9 * HOUR)
    assert_waits_for_login(dev, "dev")
    assert sign_in_status(credkeep)["login_due"]
    assert aws.oidc.calls() == []


def test_on_login_needed_runs_once_each_time_a_login_falls_due(
    credkeep, aws, home, clock, cache, notices
):
    browser = Browser(home)
    endpoints = {name: credkeep.endpoint(name) for name in NAMES}
    for count in (1, 2):
        let_login_fall_due(credkeep, aws, clock)
        eventually(lambda count=count: len(notices()) == count)
        clock.advance(2 * HOUR)
        for name, endpoint in endpoints.items():
            assert_waits_for_login(endpoint, name)
        assert len(browser.tabs) == count - 1
        browser.log_in("dev")
        for endpoint in endpoints.values():
            endpoint.credentials()
        assert len(notices()) == count
    assert all(line.startswith("two words|") and "credkeep login" in line for line in notices())


def test_an_on_login_needed_that_cannot_run_is_only_logged(credkeep, aws, home, clock, cache):
    home.write_settings(f"on_login_needed = {home.path}/missing\n")
    dev = credkeep.endpoint("dev")
    let_login_fall_due(credkeep, aws, clock)
    eventually(lambda: "on_login_needed" in credkeep.log())
    dev.credentials()


def test_an_on_login_needed_that_lingers_delays_nothing(credkeep, aws, home, clock, cache):
    notify = home.write_script("notify", "echo $CREDKEEP_LOGIN_ID > ~/told; exec sleep 30")
    home.write_settings(f"on_login_needed = {notify}\n")
    told, dev = home.write("told", ""), credkeep.endpoint("dev")
    let_login_fall_due(credkeep, aws, clock)
    assert eventually(told.read_text) == "profile:dev\n"
    Browser(home).log_in("dev")
    assert not sign_in_status(credkeep)["login_due"]
    dev.credentials()


def test_status_shows_a_lapsed_sign_in_that_nobody_has_asked_for(credkeep, clock, cache):
    credkeep.serve()
    clock.advance(91 * 24 * HOUR)
    status = sign_in_status(credkeep)
    assert status["login_due"] and "credkeep login" in status["problem"]


def test_a_role_that_rests_on_held_credentials_renews_after_the_session(
    credkeep, aws, clock, cache
):
    aws.sso.lifetime = 8 * HOUR
    admin = credkeep.endpoint("admin")
    aws.portal.end_sessions()
    clock.advance(2 * HOUR)
    assert "credkeep login" in credkeep.fails("env", "ops")
    assert aws.whose(admin.key_id()) == ["sso-user", "Dev", "admin"]
    status = sign_in_status(credkeep)
    assert status["login_due"] and moment(status["access_ends"]) > clock.now() + 5 * HOUR


def test_a_restart_needs_no_login(credkeep, aws, clock, cache):
    dev = credkeep.endpoint("dev")
    for _ in range(2):
        clock.advance(2 * HOUR)
        dev.credentials()
        credkeep.kill()
        credkeep.serve()
    assert aws.whose(dev.key_id()) == ["sso-user", "Dev"]
    assert [call.error for call in aws.oidc.calls()] == [None, None]
