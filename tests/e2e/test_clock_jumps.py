"""The wall clock jumps either way, and a laptop sleeps in the middle of a chain."""

import json
from concurrent.futures import ThreadPoolExecutor
from itertools import pairwise

import pytest

from harness.times import HOUR, MINUTE, moment
from harness.waiting import eventually

DAY = 24 * HOUR
CHAIN = ["alice", "first", "second", "third"]


@pytest.fixture(autouse=True)
def roles(home, aws):
    arns = {name: aws.iam.add_role(name) for name in CHAIN[1:]}
    hops = {
        f"profile {name}": {"role_arn": arns[name], "source_profile": source}
        for source, name in pairwise(CHAIN)
    }
    home.write_config({"profile alice": aws.iam.add_user("alice").profile, **hops})
    return arns


def seconds_left(credentials, clock):
    return moment(credentials["Expiration"]) - clock.now()


@pytest.mark.parametrize("jump", [HOUR + 1, 3 * DAY, 3650 * DAY])
def test_the_first_answer_after_a_jump_ahead_is_fresh_at_every_hop(credkeep, aws, clock, jump):
    endpoint = credkeep.endpoint("third")
    clock.advance(jump)
    credentials = endpoint.credentials()
    assert aws.whose(credentials["AccessKeyId"]) == CHAIN
    assert aws.keys.issued[credentials["AccessKeyId"]].expires > clock.now() + 50 * MINUTE
    assert [call.error for call in aws.sts.calls("AssumeRole")] == [None] * 6


@pytest.mark.parametrize("id", ["alice", "third"])
@pytest.mark.parametrize("jump", [-10 * MINUTE, -30 * DAY])
def test_after_a_jump_back_the_lease_is_still_one_lease(credkeep, aws, clock, id, jump):
    endpoint = credkeep.endpoint(id)
    endpoint.credentials()
    clock.advance(jump)
    credentials = endpoint.credentials()
    assert aws.whose(credentials["AccessKeyId"])[-1] == id
    assert 15 * MINUTE < seconds_left(credentials, clock) <= 21 * MINUTE


def test_a_back_off_does_not_grow_by_a_jump_back(credkeep, aws, clock):
    endpoint = credkeep.granted("first")
    fault = aws.sts.inject("garbage")
    assert endpoint.get().status == 503
    fault.clear()
    clock.advance(-DAY)
    assert aws.whose(endpoint.key_id()) == ["alice", "first"]


def test_renewal_goes_on_after_a_jump_there_and_back(credkeep, aws, clock):
    endpoint = credkeep.endpoint("first")
    first = endpoint.key_id()
    clock.advance(-DAY)
    endpoint.credentials()
    clock.advance(DAY + 41 * MINUTE)
    eventually(lambda: endpoint.key_id() != first)


def test_a_process_without_expiry_is_run_again_after_a_jump_back(credkeep, home, aws, clock):
    def rotate(name):
        document = aws.iam.add_user(name).document() | {"Version": 1}
        home.replace("keys.json", json.dumps(document))

    rotate("old")
    home.write_config({"profile tool": {"credential_process": f"cat {home.path}/keys.json"}})
    endpoint = credkeep.endpoint("tool")
    clock.advance(-DAY)
    rotate("new")
    clock.advance(21 * MINUTE)
    eventually(lambda: aws.whose(endpoint.key_id()) == ["new"])


@pytest.mark.parametrize("hop", CHAIN[1:])
def test_a_sleep_in_the_middle_of_a_chain_ends_in_live_credentials(
    credkeep, aws, clock, roles, hop
):
    endpoint = credkeep.granted("third")
    fault = aws.sts.inject("hang", times=1, RoleArn=roles[hop])
    with ThreadPoolExecutor() as pool:
        answer = pool.submit(endpoint.credentials)
        eventually(lambda: fault.hits)
        clock.advance(9 * HOUR)
        fault.release()
        key = answer.result()["AccessKeyId"]
    assert aws.whose(key) == CHAIN
    assert aws.keys.issued[key].expires > clock.now()


def test_a_sleep_in_the_middle_of_a_renewal_is_no_lasting_refusal(credkeep, aws, clock, roles):
    endpoint = credkeep.endpoint("third")
    fault = aws.sts.inject("hang", times=1, RoleArn=roles["third"])
    clock.advance(41 * MINUTE)
    eventually(lambda: fault.hits)
    clock.advance(9 * HOUR)
    fault.release()
    assert aws.keys.issued[endpoint.key_id()].expires > clock.now()


def test_expiration_never_passes_the_real_expiry_as_time_wanders(credkeep, aws, clock):
    endpoint = credkeep.endpoint("second")
    for minutes in [39, 19, -50, 55, 1, -3, 59, 2, -120, 179, 61, -1, 600]:
        clock.advance(minutes * MINUTE)
        credentials = eventually(endpoint.credentials)
        real = aws.keys.issued[credentials["AccessKeyId"]].expires - clock.now()
        assert 0 < seconds_left(credentials, clock) <= min(real, 21 * MINUTE) + 1, minutes


def test_a_refusal_for_a_wrong_clock_ends_when_the_clock_is_set(credkeep, aws, clock):
    endpoint = credkeep.granted("first")
    clock.advance(-DAY)
    fault = aws.sts.inject("refuse", code="SignatureDoesNotMatch", message="Signature expired")
    response = endpoint.get()
    assert response.status != 200 and "clock" in response.json()["message"]
    fault.clear()
    clock.advance(DAY)
    assert aws.whose(endpoint.key_id()) == ["alice", "first"]


def test_a_grant_ends_by_the_wall_clock(credkeep, clock):
    endpoint = credkeep.granted("alice", "--ttl", "1h")
    clock.advance(59 * MINUTE)
    assert endpoint.get().status == 200
    clock.advance(2 * MINUTE)
    assert endpoint.get().status == 401
