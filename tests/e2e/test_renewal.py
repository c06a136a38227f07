"""The cache: one resolution for many, renewed ahead of time, and never served stale."""

from contextlib import ExitStack, closing
from http.client import HTTPConnection
from urllib.parse import urlsplit

import pytest

from harness.profiles import (
    KeyProgram,
    assumed,
    cached,
    comes_to_serve,
    give_time_to_act,
    role,
    seconds,
    write_chain,
)
from harness.times import HOUR, MINUTE
from harness.waiting import eventually


@pytest.fixture(autouse=True)
def alice(home, aws):
    return write_chain(home, aws)


def send(endpoint):
    """Sends a request, and leaves its answer unread."""
    url = urlsplit(endpoint.url)
    connection = HTTPConnection(url.netloc, timeout=30)
    connection.request("GET", url.path, headers={"Authorization": endpoint.token})
    return connection


def test_500_cold_requests_make_one_call_a_hop(credkeep, aws):
    endpoint = credkeep.granted("dev")
    hang = aws.sts.inject("hang")
    with ExitStack() as stack:
        connections = [stack.enter_context(closing(send(endpoint))) for _ in range(500)]
        eventually(lambda: hang.hits)
        hang.release()
        replies = [connection.getresponse() for connection in connections]
        assert {reply.status for reply in replies} == {200}
        key_id = endpoint.key_id().encode()
        assert all(key_id in reply.read() for reply in replies)
    assert assumed(aws) == ["hub", "dev"]


def test_a_resolution_outlives_the_request_that_began_it(credkeep, aws):
    endpoint = credkeep.granted("dev")
    hang = aws.sts.inject("hang")
    with closing(send(endpoint)):
        eventually(lambda: hang.hits)
    give_time_to_act(credkeep)
    hang.release()
    eventually(lambda: cached(credkeep)["profile:dev"]["state"] == "ready")
    assert assumed(aws) == ["hub", "dev"]


def test_warm_requests_call_nothing(credkeep, aws, clock):
    endpoint = credkeep.endpoint("dev")
    key_id = endpoint.key_id()
    for _ in range(35):
        clock.advance(MINUTE)
        assert endpoint.key_id() == key_id
    assert assumed(aws) == ["hub", "dev"]


@pytest.mark.parametrize(("lifetime", "due"), [(60, 40), (720, 700), (16, 8)])
def test_renewal_comes_unasked_20_minutes_early_or_at_half_life(
    credkeep, aws, clock, lifetime, due
):
    aws.sts.lifetime = lifetime * MINUTE
    endpoint = credkeep.endpoint("hub")
    first = endpoint.key_id()
    clock.advance((due - 2) * MINUTE)
    give_time_to_act(credkeep)
    assert assumed(aws) == ["hub"]
    clock.advance(2 * MINUTE + 1)
    eventually(lambda: assumed(aws) == ["hub", "hub"])
    eventually(lambda: endpoint.key_id() != first)


def test_jitter_spreads_the_renewals_of_ids_resolved_together(credkeep, home, aws):
    names = [f"r{number}" for number in range(12)]
    home.write_config({f"profile {name}": role(aws, name) for name in names})
    home.write_settings(f"keep_warm = {', '.join(names)}")
    credkeep.serve()

    def margins():
        rows = [row for row in cached(credkeep).values() if row["renews"]]
        assert len(rows) == len(names)
        return {seconds(row["expires"]) - seconds(row["renews"]) for row in rows}

    assert len(eventually(margins)) > 3


@pytest.mark.parametrize(("settings", "lease"), [("", 20 * MINUTE), ("lease = 5m", 5 * MINUTE)])
def test_expiration_is_one_lease_ahead_and_status_has_the_real_one(
    credkeep, home, aws, clock, settings, lease
):
    home.write_settings(settings)
    for id in ("base", "dev"):
        served = credkeep.fetch(id)
        assert seconds(served["Expiration"]) == pytest.approx(clock.now() + lease, abs=30)
    rows = cached(credkeep)
    assert seconds(rows["profile:dev"]["expires"]) == aws.keys.issued[served["AccessKeyId"]].expires
    assert rows["profile:base"]["expires"] is None


def test_a_new_lease_counts_without_a_restart_or_a_call(credkeep, home, aws, clock):
    endpoint = credkeep.endpoint("dev")
    home.write_settings("lease = 90s")
    eventually(lambda: seconds(endpoint.credentials()["Expiration"]) <= clock.now() + 90)
    assert assumed(aws) == ["hub", "dev"]


def test_old_credentials_are_served_until_they_expire_and_never_after(credkeep, aws, clock):
    endpoint = credkeep.endpoint("hub")
    key = aws.keys.issued[endpoint.key_id()]
    outage = aws.sts.inject("5xx")
    clock.advance(key.expires - clock.now() - MINUTE)
    eventually(lambda: cached(credkeep)["profile:hub"]["problem"])
    served = endpoint.credentials()
    assert (served["AccessKeyId"], seconds(served["Expiration"])) == (key.id, key.expires)
    clock.advance(MINUTE + 2)
    assert endpoint.get().status == 503
    outage.clear()
    clock.advance(2 * MINUTE)
    eventually(lambda: endpoint.key_id() != key.id)


def test_credentials_that_arrive_expired_are_not_served(credkeep, aws):
    aws.sts.inject("expired")
    assert "expired" in credkeep.fails("process", "hub")


def test_a_source_that_repeats_its_expiry_is_asked_ever_less(credkeep, home, aws, clock, alice):
    program = KeyProgram(home, aws.keys.issue(alice.identity, 30 * MINUTE))
    home.write_config({"profile tool": program.profile})
    endpoint = credkeep.endpoint("tool")
    for _ in range(29 * 6):
        clock.advance(10)
        endpoint.credentials()
    eventually(lambda: program.runs > 1)
    assert program.runs <= 10


def test_a_process_without_expiry_runs_again_when_asked_a_lease_later(
    credkeep, home, aws, clock, alice
):
    program = KeyProgram(home, alice)
    home.write_config({"profile tool": program.profile, "profile dev": role(aws, "dev", "tool")})
    tool, dev = credkeep.endpoint("tool"), credkeep.endpoint("dev")
    bob = aws.iam.add_user("bob")
    program.prints(bob)
    clock.advance(18 * MINUTE)
    assert tool.key_id() == alice.id
    clock.advance(3 * MINUTE)
    give_time_to_act(credkeep)
    assert program.runs == 1
    assert tool.key_id() == alice.id, "the request must not wait for the run"
    comes_to_serve(tool, bob.id)
    eventually(lambda: aws.whose(dev.key_id()) == ["bob", "dev"])
    assert program.runs == 2


def test_a_process_that_prints_the_same_keys_again_costs_no_call(credkeep, home, aws, clock, alice):
    program = KeyProgram(home, alice)
    home.write_config({"profile tool": program.profile, "profile dev": role(aws, "dev", "tool")})
    endpoint = credkeep.endpoint("dev")
    clock.advance(21 * MINUTE)
    key_id = endpoint.key_id()
    eventually(lambda: program.runs == 2)
    give_time_to_act(credkeep)
    assert (endpoint.key_id(), assumed(aws)) == (key_id, ["dev"])


def test_what_nobody_asks_for_is_left_after_two_lifetimes_unless_kept_warm(
    credkeep, home, aws, clock
):
    home.write_config({f"profile {name}": role(aws, name) for name in ("idle", "kept")})
    home.write_settings("keep_warm = kept")
    credkeep.serve()
    eventually(lambda: assumed(aws) == ["kept"])
    endpoint = credkeep.endpoint("idle")

    def is_fresh(id):
        expires = cached(credkeep).get(id, {}).get("expires")
        return expires and seconds(expires) > clock.now() + 50 * MINUTE

    for minutes in (45, 90, 135, 180, 225):
        eventually(lambda: is_fresh("profile:kept"))
        clock.advance(45 * MINUTE)
        if minutes < 120:
            eventually(lambda: is_fresh("profile:idle"))
    eventually(lambda: is_fresh("profile:kept"))
    assert (assumed(aws).count("idle"), assumed(aws).count("kept")) == (3, 6)
    assert aws.keys.issued[endpoint.key_id()].expires > clock.now()


def test_keep_warm_resolves_an_edited_id_unasked_and_names_an_unknown_one(credkeep, home, aws):
    home.write_settings("keep_warm = hub, dve")
    credkeep.serve()
    eventually(lambda: assumed(aws) == ["hub"])
    assert "did you mean profile:dev" in credkeep.run("status").stdout
    home.write_config({"profile hub": role(aws, "edited")})
    eventually(lambda: assumed(aws) == ["hub", "edited"])


@pytest.mark.parametrize("code", ["AccessDenied", "InvalidClientTokenId", "ValidationError"])
def test_a_refusal_is_shared_and_a_person_gets_a_new_try(credkeep, aws, clock, code):
    endpoint = credkeep.granted("hub")
    refusal = aws.sts.inject("refuse", code=code)
    for _ in range(4):
        reply = endpoint.get()
        assert reply.status == 400 and code in reply.text
        assert code in credkeep.fails("process", "dev")
        clock.advance(HOUR)
    assert refusal.hits == 4
    endpoint.get()
    refusal.clear()
    credkeep.run("env", "dev")
    assert endpoint.get().status == 200


def test_a_refusal_is_retried_when_the_keys_change(credkeep, home, aws, alice):
    endpoint = credkeep.granted("dev")
    aws.iam.deactivate(alice)
    assert "rotated" in endpoint.get().json()["message"]
    home.write_credentials({"base": aws.iam.add_user("alice").profile})
    eventually(lambda: endpoint.get().status == 200)


def test_a_refused_web_identity_is_retried_when_its_token_changes(credkeep, home, aws):
    arn = aws.iam.add_role("ci", web_tokens=["good-token"])
    token = home.write("token", "hush-hush")
    home.write_config({"profile ci": {"role_arn": arn, "web_identity_token_file": token}})
    endpoint = credkeep.granted("ci")
    reply = endpoint.get()
    assert "InvalidIdentityToken" in reply.text and "hush-hush" not in reply.text
    home.replace(token, "good-token")
    eventually(lambda: endpoint.get().status == 200)


def test_a_person_who_asks_mends_a_refused_renewal_before_the_expiry(credkeep, aws, clock):
    endpoint = credkeep.endpoint("hub")
    first = endpoint.key_id()
    refusal = aws.sts.inject("refuse")
    clock.advance(45 * MINUTE)
    eventually(lambda: cached(credkeep)["profile:hub"]["problem"])
    assert endpoint.key_id() == first
    refusal.clear()
    credkeep.run("env", "hub")
    clock.advance(16 * MINUTE)
    assert endpoint.key_id() != first


def test_calls_to_sts_at_once_are_bounded(credkeep, home, aws):
    names = [f"r{number}" for number in range(100)]
    home.write_config({f"profile {name}": role(aws, name) for name in names})
    home.write_settings(f"keep_warm = {', '.join(names)}")
    hang = aws.sts.inject("hang")
    credkeep.serve()
    eventually(lambda: hang.hits > 1)
    give_time_to_act(credkeep)
    hang.release()
    eventually(lambda: set(assumed(aws)) == set(names), timeout=30)
    assert aws.sts.peak_concurrency <= 64
