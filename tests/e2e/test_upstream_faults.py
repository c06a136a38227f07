"""STS, SSO and OAuth fail in every way; clients are spared for as long as they can be."""

from concurrent.futures import ThreadPoolExecutor

import pytest

from harness.connections import oauth_fields
from harness.sign_in import SESSION, sso_profile
from harness.times import HOUR, MINUTE
from harness.waiting import eventually

FAULTS = ["throttle", "5xx", "reset", "cut", "garbage", "error page", "oversized", "expired"]
# Each fake, with the id that depends on it.
IDS = {"sts": "role", "sso": "portal", "oauth": "connection:client"}
NAMES = {"role": "admin", "portal": "Reader", "connection:client": "federated"}


@pytest.fixture(autouse=True)
def sources(home, aws):
    aws.portal.assign("Reader")
    aws.portal.write_cache(home.path, "corp")
    home.write_config(
        {
            "profile base": aws.iam.add_user("alice").profile,
            "profile role": {"role_arn": aws.iam.add_role("admin"), "source_profile": "base"},
            "profile portal": sso_profile("Reader"),
            **SESSION,
        }
    )
    role = aws.iam.add_role("federated", web_tokens=aws.oauth.tokens)
    home.write_settings({"connection client": oauth_fields(aws, role)})


def resolving(credkeep):
    return sum(id["state"] == "resolving" for id in credkeep.status()["ids"])


@pytest.mark.parametrize("kind", FAULTS)
@pytest.mark.parametrize("upstream", ["sts", "sso", "oauth"])
def test_an_outage_is_hidden_until_expiry_then_backed_off_then_recovered_from(
    credkeep, aws, clock, upstream, kind
):
    id = IDS[upstream]
    endpoint = credkeep.endpoint(id)
    first = endpoint.key_id()
    fault = getattr(aws, upstream).inject(kind)

    clock.advance(41 * MINUTE)
    eventually(lambda: fault.hits)
    for _ in range(18):
        assert endpoint.key_id() == first
        clock.advance(MINUTE)

    clock.advance(2 * MINUTE)
    before, began = fault.hits, clock.now()
    for _ in range(60):
        response = endpoint.get()
        assert response.status == 503, response.text
        clock.advance(1)
    # A client with nothing to be served gets an attempt in 5 s, and each may try three times.
    assert fault.hits - before <= 3 * ((clock.now() - began) / 5 + 3)

    fault.clear()
    clock.advance(2 * MINUTE)
    renewed = eventually(endpoint.key_id)
    assert renewed != first
    assert aws.whose(renewed)[-1] == NAMES[id]


@pytest.mark.parametrize("kind", [*FAULTS, "hang"])
def test_a_failing_token_refresh_costs_neither_credentials_nor_the_sign_in(
    credkeep, aws, clock, kind
):
    endpoint = credkeep.endpoint("portal")
    fault = aws.oidc.inject(kind)
    clock.advance(50 * MINUTE)
    eventually(lambda: fault.hits)
    assert aws.whose(endpoint.key_id()) == ["sso-user", "Reader"]

    fault.clear()
    clock.advance(70 * MINUTE)
    key = eventually(endpoint.key_id)
    assert aws.keys.issued[key].expires > clock.now()
    assert len(aws.portal.sign_ins) == 1


@pytest.mark.parametrize("kind", FAULTS)
def test_a_refresh_that_keeps_failing_is_an_outage_and_no_ended_sign_in(credkeep, aws, clock, kind):
    endpoint = credkeep.granted("portal")
    fault = aws.oidc.inject(kind)
    clock.advance(2 * HOUR)
    response = endpoint.get()
    assert response.status == 503, response.text

    fault.clear()
    clock.advance(2 * MINUTE)
    assert aws.whose(eventually(endpoint.key_id)) == ["sso-user", "Reader"]


@pytest.mark.parametrize("upstream", ["sts", "sso", "oauth"])
def test_a_hanging_renewal_keeps_no_warm_client_waiting(credkeep, aws, clock, upstream):
    endpoint = credkeep.endpoint(IDS[upstream])
    first = endpoint.key_id()
    fault = getattr(aws, upstream).inject("hang")
    clock.advance(41 * MINUTE)
    eventually(lambda: fault.hits)

    assert {endpoint.get(timeout=5).json()["AccessKeyId"] for _ in range(50)} == {first}
    assert fault.hits == 1

    fault.release()
    eventually(lambda: endpoint.key_id() != first)


def test_a_cold_request_to_a_silent_upstream_ends_in_503_and_recovers(credkeep, aws, clock):
    endpoints = [credkeep.granted(id) for id in NAMES]
    for service in aws.sts, aws.sso, aws.oauth:
        service.inject("hang")
    with ThreadPoolExecutor() as pool:
        waiting = [pool.submit(endpoint.get, timeout=45) for endpoint in endpoints]
        eventually(lambda: aws.sts.in_flight and aws.sso.in_flight and aws.oauth.in_flight)
        assert aws.whose(credkeep.fetch("base")["AccessKeyId"]) == ["alice"]
        assert not any(answer.done() for answer in waiting)
        assert [answer.result().status for answer in waiting] == [503] * 3

    aws.clear_faults()
    clock.advance(2 * MINUTE)
    served = {aws.whose(eventually(endpoint.key_id))[-1] for endpoint in endpoints}
    assert served == set(NAMES.values())


# Calls at once to one region's STS are bounded, so a crowd can hold up its own region.
@pytest.mark.parametrize(("count", "region"), [(8, "us-east-1"), (20, "eu-west-1")])
def test_stuck_roles_do_not_delay_another(credkeep, home, aws, count, region):
    stuck, free = aws.iam.add_role("stuck"), aws.iam.add_role("free")
    roles = {
        f"profile stuck{n}": {
            "role_arn": stuck,
            "source_profile": "base",
            "role_session_name": f"session{n}",
            "region": region,
        }
        for n in range(count)
    }
    home.write_config(
        {
            "profile base": aws.iam.add_user("alice").profile,
            "profile free": {"role_arn": free, "source_profile": "base", "region": "us-east-1"},
            **roles,
        }
    )
    endpoints = [credkeep.granted(f"stuck{n}") for n in range(count)]
    other = credkeep.granted("free")
    fault = aws.sts.inject("hang", RoleArn=stuck)
    with ThreadPoolExecutor(count) as pool:
        waiting = [pool.submit(endpoint.get) for endpoint in endpoints]
        try:
            eventually(lambda: fault.hits >= 8)
            eventually(lambda: resolving(credkeep) == count)
            assert aws.whose(other.get(timeout=8).json()["AccessKeyId"]) == ["alice", "free"]
        finally:
            fault.release()
        assert {answer.result().status for answer in waiting} == {200}


@pytest.mark.parametrize("code", ["temporarily_unavailable", "server_error", "slow_down"])
def test_an_oauth_error_that_says_later_is_tried_again(credkeep, aws, clock, code):
    endpoint = credkeep.granted("connection:client")
    aws.oauth.inject("refuse", code=code, times=1)
    assert endpoint.get().status == 503
    clock.advance(MINUTE)
    assert aws.whose(endpoint.key_id())[-1] == "federated"


def test_a_failed_renewal_is_retried_with_no_client_asking(credkeep, aws, clock):
    endpoint = credkeep.endpoint("role")
    first = endpoint.key_id()
    fault = aws.sts.inject("garbage")
    clock.advance(41 * MINUTE)
    eventually(lambda: any(id["problem"] for id in credkeep.status()["ids"]))

    fault.clear()
    clock.advance(2 * MINUTE)
    eventually(lambda: not any(id["problem"] for id in credkeep.status()["ids"]))
    aws.sts.close()
    assert endpoint.key_id() != first


def test_one_blip_is_retried_within_the_request(credkeep, aws):
    endpoint = credkeep.granted("role")
    aws.sts.inject("throttle", times=1)
    aws.sts.inject("reset", times=1)
    assert aws.whose(endpoint.key_id()) == ["alice", "admin"]
    assert len(aws.sts.calls("AssumeRole")) == 3


def test_a_person_need_not_wait_out_the_back_off(credkeep, aws, clock):
    endpoint = credkeep.granted("role")
    fault = aws.sts.inject("garbage")
    for _ in range(8):
        clock.advance(2 * MINUTE)
        assert endpoint.get().status == 503
    fault.clear()
    assert aws.whose(credkeep.fetch("role")["AccessKeyId"]) == ["alice", "admin"]


@pytest.mark.parametrize("upstream", ["sts", "sso", "oauth"])
def test_a_redirect_carries_no_secret_elsewhere(credkeep, aws, upstream):
    getattr(aws, upstream).inject("redirect", location=f"{aws.container.url}/credentials")
    assert "hint:" in credkeep.fails("env", IDS[upstream])
    assert aws.container.calls() == []


def test_an_upstream_that_is_gone_is_named(credkeep, aws):
    aws.sts.close()
    error = credkeep.fails("env", "role")
    assert "STS" in error and "refused" in error.lower()
