"""IAM Identity Center profiles: what they serve, and the token cache they share with botocore."""

import stat
from concurrent.futures import ThreadPoolExecutor

import pytest

from fakes.keys import ACCOUNT
from fakes.portal import START_URL, cache_path, write_cache_file
from harness.clients import caller_identity
from harness.sign_in import (
    PORTAL,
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

OTHER_ACCOUNT = "222222222222"


@pytest.fixture(autouse=True)
def profiles(home, aws):
    aws.portal.assign("Dev", "Ops")
    aws.portal.assign("Dev", account=OTHER_ACCOUNT)
    admin = aws.iam.add_role("admin")
    home.write_config(
        SESSION
        | {
            "profile dev": sso_profile("Dev"),
            "profile ops": sso_profile("Ops"),
            "profile other": sso_profile("Dev", OTHER_ACCOUNT),
            "profile admin": {"role_arn": admin, "source_profile": "dev"},
        }
    )


@pytest.fixture
def legacy(home, aws):
    admin = {"role_arn": aws.iam.add_role("admin"), "source_profile": "dev"}
    home.write_config({"profile dev": legacy_profile("Dev"), "profile admin": admin})


@pytest.fixture
def cache(home, aws):
    return aws.portal.write_cache(home.path, "corp")


def refreshes(aws):
    return aws.oidc.calls("CreateToken", grantType="refresh_token")


def botocore_arn(home, profile):
    return caller_identity(home, "boto3", env={"AWS_PROFILE": profile})["Arn"]


def test_a_session_profile_serves_its_role_and_is_the_source_of_a_chain(credkeep, aws, cache):
    served = credkeep.fetch("dev")
    assert aws.whose(served["AccessKeyId"]) == ["sso-user", "Dev"]
    assert served["AccountId"] == ACCOUNT
    assert aws.whose(credkeep.fetch("admin")["AccessKeyId"]) == ["sso-user", "Dev", "admin"]
    assert len(aws.sso.calls()) == 1
    assert aws.oidc.calls() == []


def test_a_legacy_profile_serves_its_role_and_is_the_source_of_a_chain(credkeep, aws, home, legacy):
    aws.portal.write_cache(home.path, None)
    assert aws.whose(credkeep.fetch("dev")["AccessKeyId"]) == ["sso-user", "Dev"]
    assert aws.whose(credkeep.fetch("admin")["AccessKeyId"]) == ["sso-user", "Dev", "admin"]


def test_two_accounts_with_one_role_name_get_different_keys(credkeep, aws, cache):
    keys = [credkeep.fetch(name)["AccessKeyId"] for name in ("dev", "other")]
    assert [aws.identity(key).account for key in keys] == [ACCOUNT, OTHER_ACCOUNT]


def test_two_sessions_at_one_portal_keep_their_own_users(credkeep, aws, home):
    sections = {}
    for user in ("ann", "bob"):
        sections[f"sso-session {user}"] = PORTAL
        sections[f"profile {user}"] = sso_profile("Dev", session=user)
        aws.portal.user = user
        aws.portal.write_cache(home.path, user)
    home.write_config(sections)
    for user in ("ann", "bob"):
        assert aws.whose(credkeep.fetch(user)["AccessKeyId"]) == [user, "Dev"]


def test_a_missing_section_or_field_is_a_validation_problem(credkeep, aws, home):
    def without(section, key):
        return {name: value for name, value in section.items() if name != key}

    sections = SESSION | {"profile nowhere": sso_profile("Dev", session="nowhere")}
    expected = {"profile:nowhere": "sso-session"}
    of_aws = {"sso_start_url": "https://example.awsapps.com/start"}
    for key in PORTAL:
        sections[f"sso-session no-{key}"] = without(PORTAL | of_aws, key)
        sections[f"profile session-{key}"] = sso_profile("Dev", session=f"no-{key}")
        sections[f"profile legacy-{key}"] = without(legacy_profile("Dev") | of_aws, key)
        expected |= {f"profile:session-{key}": key, f"profile:legacy-{key}": key}
    for key in ("sso_account_id", "sso_role_name"):
        sections[f"profile no-{key}"] = without(sso_profile("Dev"), key)
        expected[f"profile:no-{key}"] = key
    home.write_config(sections)
    problems = {row["id"]: row["problem"] for row in credkeep.json("list", "--all", "--json")}
    for id, missing in expected.items():
        assert missing in problems[id] and "config:" in problems[id], id
    assert aws.sso.calls() == aws.oidc.calls() == []


def test_a_role_that_is_not_assigned_asks_for_no_login(credkeep, aws, cache):
    aws.portal.roles[ACCOUNT].remove("Ops")
    error = credkeep.fails("env", "ops")
    assert "Ops" in error and "No access" in error and "credkeep login" not in error
    assert not sign_in_status(credkeep)["login_due"]


def test_a_token_for_another_start_url_is_never_sent(credkeep, aws, home):
    aws.portal.write_cache(home.path, "corp", start_url="https://elsewhere.example/start")
    assert "credkeep login" in credkeep.fails("env", "dev")
    assert aws.sso.calls() == aws.oidc.calls() == []


@pytest.mark.parametrize("content", ["", '{"accessToken": "acc', "[]", '{"accessToken": 7}'])
def test_a_damaged_cache_asks_for_a_login_that_mends_it(credkeep, aws, home, cache, content):
    cache.write_text(content)
    assert "credkeep login" in credkeep.fails("env", "dev")
    Browser(home).log_in("dev")
    assert aws.whose(credkeep.fetch("dev")["AccessKeyId"]) == ["sso-user", "Dev"]


def test_the_date_form_of_older_aws_clis_is_read(credkeep, aws, home, legacy):
    path = aws.portal.write_cache(home.path, None)
    cached = read_json(path)
    write_cache_file(path, cached | {"expiresAt": cached["expiresAt"].replace("Z", "UTC")})
    assert aws.whose(credkeep.fetch("dev")["AccessKeyId"]) == ["sso-user", "Dev"]


def test_the_aws_clis_logout_stops_an_id_and_its_login_starts_it(credkeep, aws, home, cache):
    endpoints = {name: credkeep.endpoint(name) for name in ("dev", "admin")}
    cache.unlink()
    for name, endpoint in endpoints.items():
        eventually(lambda endpoint=endpoint: endpoint.get().status != 200)
        assert_waits_for_login(endpoint, name)
    aws.portal.user = "second"
    aws.portal.write_cache(home.path, "corp")
    for endpoint in endpoints.values():
        assert aws.whose(eventually(endpoint.key_id))[0] == "second"


def test_the_first_login_of_the_aws_cli_is_seen_though_its_folder_is_new(credkeep, aws, home):
    assert "credkeep login" in credkeep.fails("process", "dev")
    aws.portal.write_cache(home.path, "corp")
    assert aws.whose(credkeep.json("process", "dev")["AccessKeyId"]) == ["sso-user", "Dev"]


def test_a_login_as_someone_else_replaces_what_is_held(credkeep, aws, home, cache):
    admin = credkeep.endpoint("admin")
    aws.portal.user = "second"
    aws.portal.write_cache(home.path, "corp")
    eventually(lambda: aws.whose(admin.key_id()) == ["second", "Dev", "admin"])


def test_a_refresh_is_saved_privately_by_rename_and_keeps_unknown_fields(
    credkeep, aws, clock, cache
):
    before = read_json(cache) | {"futureField": {"nested": [1, "é"]}}
    write_cache_file(cache, before).chmod(0o644)
    clock.advance(2 * HOUR)
    with cache.open() as old_file:
        credkeep.fetch("dev")
        assert before["accessToken"] in old_file.read()
    after = read_json(cache)
    changed = {name for name in before | after if before.get(name) != after.get(name)}
    assert changed == {"accessToken", "refreshToken", "expiresAt"}
    assert after["refreshToken"] == aws.portal.sign_ins[0].refresh_token
    assert moment(after["expiresAt"]) == pytest.approx(refreshes(aws)[0].time + HOUR, abs=30)
    assert stat.S_IMODE(cache.stat().st_mode) == 0o600
    assert list(cache.parent.iterdir()) == [cache]


def test_the_refresh_token_is_kept_when_no_new_one_comes(credkeep, aws, clock, cache):
    aws.portal.rotates_refresh_tokens = False
    dev = credkeep.endpoint("dev")
    for _ in range(2):
        clock.advance(2 * HOUR)
        dev.credentials()
    assert [call.error for call in refreshes(aws)] == [None, None]


def test_one_refresh_serves_all_profiles_of_a_session(credkeep, aws, clock, cache):
    endpoints = [credkeep.endpoint(name) for name in ("dev", "ops", "other", "admin")]
    slow = aws.oidc.inject("hang")
    clock.advance(3 * HOUR)
    with ThreadPoolExecutor() as pool:
        answers = [pool.submit(endpoint.key_id) for endpoint in endpoints]
        eventually(lambda: refreshes(aws))
        credkeep.status()
        slow.release()
        assert all(aws.keys.issued[it.result()].expires > clock.now() for it in answers)
    assert len(refreshes(aws)) == 1


def test_its_own_refresh_drops_no_other_profiles_credentials(credkeep, aws, home, clock):
    aws.portal.write_cache(home.path, "corp", lifetime=20 * MINUTE)
    held = credkeep.fetch("dev")["AccessKeyId"]
    clock.advance(21 * MINUTE)
    credkeep.fetch("ops")
    assert len(refreshes(aws)) == 1
    assert credkeep.fetch("dev")["AccessKeyId"] == held


def test_a_revoked_token_is_refreshed_once_and_the_call_repeated_once(credkeep, aws, cache):
    aws.portal.revoke_access_token()
    assert aws.whose(credkeep.fetch("dev")["AccessKeyId"]) == ["sso-user", "Dev"]
    assert [call.error for call in aws.sso.calls()] == ["UnauthorizedException", None]
    assert len(refreshes(aws)) == 1


def test_a_second_401_asks_for_a_login(credkeep, aws, cache, monkeypatch):
    monkeypatch.setattr(aws.portal, "holder_of", lambda token: None)
    assert "credkeep login" in credkeep.fails("process", "dev")
    assert "credkeep login" in credkeep.fails("process", "dev")
    assert (len(aws.sso.calls()), len(refreshes(aws))) == (2, 1)
    assert sign_in_status(credkeep)["login_due"]


def test_profiles_that_get_a_401_together_share_one_refresh(credkeep, aws, cache):
    credkeep.serve()
    aws.portal.revoke_access_token()
    slow = aws.sso.inject("hang")
    with ThreadPoolExecutor() as pool:
        answers = [pool.submit(credkeep.fetch, name) for name in ("dev", "ops", "other")]
        eventually(lambda: slow.hits == 3)
        slow.release()
        assert len({answer.result()["AccessKeyId"] for answer in answers}) == 3
    assert len(refreshes(aws)) == 1


def test_a_logout_during_a_refresh_is_not_undone(credkeep, aws, clock, cache):
    dev = credkeep.endpoint("dev")
    slow = aws.oidc.inject("hang")
    clock.advance(3 * HOUR)
    with ThreadPoolExecutor() as pool:
        answer = pool.submit(dev.get)
        eventually(lambda: slow.hits)
        cache.unlink()
        slow.release()
        assert answer.result().status == 400
    assert not cache.exists()


def test_a_refresh_that_botocore_won_is_not_an_ended_session(credkeep, aws, home, clock, cache):
    dev = credkeep.endpoint("dev")
    slow = aws.oidc.inject("hang", times=1)
    clock.advance(3 * HOUR)
    with ThreadPoolExecutor() as pool:
        answer = pool.submit(dev.key_id)
        eventually(lambda: refreshes(aws))
        assert "/Ops/" in botocore_arn(home, "ops")
        slow.release()
        assert aws.whose(answer.result()) == ["sso-user", "Dev"]
    assert read_json(cache)["refreshToken"] == aws.portal.sign_ins[0].refresh_token
    assert not sign_in_status(credkeep)["login_due"]


def test_botocore_and_credkeep_take_turns_refreshing_one_login(credkeep, aws, home, clock):
    Browser(home).log_in("dev")
    assert botocore_arn(home, "dev").endswith("assumed-role/Dev/sso-user")
    dev = credkeep.endpoint("dev")
    credkeep_turn, botocore_turn = dev.key_id, lambda: botocore_arn(home, "dev")
    for count, turn in enumerate([botocore_turn, credkeep_turn, botocore_turn], 1):
        clock.advance(2 * HOUR + 5 * MINUTE)
        turn()
        assert [call.error for call in refreshes(aws)] == [None] * count
        by_botocore = "Botocore" in refreshes(aws)[-1].headers["user-agent"]
        assert by_botocore == (turn is botocore_turn)
    assert aws.whose(dev.key_id()) == ["sso-user", "Dev"]
    assert len(refreshes(aws)) == 3


def test_botocore_reads_a_legacy_profiles_login(credkeep, home, legacy):
    Browser(home).log_in("dev")
    assert cache_path(home.path, START_URL).exists()
    assert botocore_arn(home, "dev").endswith("assumed-role/Dev/sso-user")
