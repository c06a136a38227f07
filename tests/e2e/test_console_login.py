"""`login_session` profiles, served from the cache that `aws login` writes."""

import stat
from concurrent.futures import ThreadPoolExecutor

import pytest

from fakes.keys import ACCOUNT
from fakes.portal import write_cache_file
from harness.clients import caller_identity
from harness.sign_in import assert_waits_for_login, read_json, sign_in_status
from harness.times import HOUR, MINUTE
from harness.waiting import eventually

ARN = f"arn:aws:iam::{ACCOUNT}:user/carol"


@pytest.fixture(autouse=True)
def cache(home, aws):
    home.write_config(
        {
            "profile console": {"login_session": ARN, "region": "us-east-1"},
            "profile twin": {"login_session": ARN, "region": "eu-west-1"},
            "profile admin": {"role_arn": aws.iam.add_role("admin"), "source_profile": "console"},
        }
    )
    return aws.signin.write_cache(home.path, ARN)


def cached_key(cache):
    return read_json(cache)["accessToken"]["accessKeyId"]


def test_cached_credentials_are_served_and_are_the_source_of_a_chain(credkeep, aws, cache):
    served = credkeep.fetch("console")
    assert (served["AccessKeyId"], served["AccountId"]) == (cached_key(cache), ACCOUNT)
    assert aws.whose(credkeep.fetch("admin")["AccessKeyId"]) == ["carol", "admin"]
    assert aws.signin.calls() == []
    status = sign_in_status(credkeep, "login")
    assert status["covers"] == ["profile:admin", "profile:console", "profile:twin"]
    assert (status["name"], status["login_due"]) == (ARN, False)


def test_the_cache_folder_can_be_moved(credkeep, home, cache):
    key = cached_key(cache)
    home.env["AWS_LOGIN_CACHE_DIRECTORY"] = str(cache.parent.rename(home.path / "moved"))
    assert credkeep.fetch("console")["AccessKeyId"] == key


def test_a_refresh_is_saved_privately_and_keeps_unknown_fields(credkeep, clock, cache):
    before = read_json(cache) | {"futureField": [1]}
    before["accessToken"]["futureField"] = "inner"
    write_cache_file(cache, before)
    clock.advance(HOUR)
    assert credkeep.fetch("console")["AccessKeyId"] == cached_key(cache)
    after = read_json(cache)
    assert {name for name in before if before[name] != after[name]} == {
        "accessToken",
        "refreshToken",
    }
    assert after["accessToken"].keys() == before["accessToken"].keys()
    assert stat.S_IMODE(cache.stat().st_mode) == 0o600


def test_profiles_share_each_refresh_for_hours(credkeep, aws, clock):
    endpoints = [credkeep.endpoint(name) for name in ("console", "twin", "admin")]
    with ThreadPoolExecutor() as pool:
        for _ in range(12):
            clock.advance(16 * MINUTE)
            for key in pool.map(lambda endpoint: endpoint.key_id(), endpoints):
                assert aws.whose(key)[0] == "carol"
                assert aws.keys.issued[key].expires > clock.now()
    assert [call.error for call in aws.signin.calls()] == [None] * 12


def test_botocore_and_credkeep_take_turns_refreshing(credkeep, aws, home, clock, cache):
    clock.advance(HOUR)
    console = credkeep.endpoint("console")
    clock.advance(HOUR)
    assert caller_identity(home, "boto3", env={"AWS_PROFILE": "console"})["Arn"] == ARN
    assert console.key_id() == cached_key(cache)
    clock.advance(HOUR)
    assert aws.whose(console.key_id()) == ["carol"]
    assert [call.error for call in aws.signin.calls()] == [None] * 3


def test_an_ended_session_is_served_to_its_expiry_and_tried_once(credkeep, aws, home, clock):
    console = credkeep.endpoint("console")
    held = console.key_id()
    aws.signin.end_sessions()
    clock.advance(10 * MINUTE)
    eventually(lambda: sign_in_status(credkeep, "login")["login_due"])
    assert console.key_id() == held
    for _ in range(5):
        clock.advance(6 * MINUTE)
        assert_waits_for_login(console, "console")
    assert len(aws.signin.calls()) == 1
    key = cached_key(aws.signin.write_cache(home.path, ARN))
    assert eventually(console.key_id) == key


@pytest.mark.parametrize("kind", ["5xx", "throttle", "reset"])
def test_an_outage_is_not_an_ended_session(credkeep, aws, clock, kind):
    console = credkeep.endpoint("console")
    outage = aws.signin.inject(kind)
    clock.advance(HOUR)
    assert console.get().status == 503
    outage.clear()
    clock.advance(2 * MINUTE)
    assert aws.whose(eventually(console.key_id)) == ["carol"]


@pytest.mark.parametrize("by", ["aws", "credkeep"])
def test_a_logout_stops_all_that_rests_on_the_session(credkeep, cache, by):
    endpoints = {name: credkeep.endpoint(name) for name in ("console", "twin", "admin")}
    if by == "aws":
        cache.unlink()
    else:
        credkeep.run("logout", "console")
    assert not cache.exists()
    for name, endpoint in endpoints.items():
        eventually(lambda endpoint=endpoint: endpoint.get().status != 200)
        assert_waits_for_login(endpoint, name)


def test_login_runs_aws_login_for_the_source_profile(credkeep, aws, home, cache):
    cache.rename(home.path / "pending")
    cli = home.write_script("bin/aws", f'echo "$@" > ~/arguments; mv ~/pending {cache}')
    credkeep.run("login", "admin", env={"PATH": f"{cli.parent}:{home.env['PATH']}"})
    assert (home.path / "arguments").read_text() == "login --profile=console\n"
    assert aws.whose(credkeep.fetch("admin")["AccessKeyId"]) == ["carol", "admin"]


def test_login_without_the_aws_cli_says_what_to_run(credkeep, home, cache):
    cache.unlink()
    error = credkeep.fails("login", "console", env={"PATH": home.path / "empty"})
    assert "aws login --profile console" in error
