"""`grant` and `revoke`."""

import json
import re
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing
from dataclasses import replace
from datetime import datetime
from http.client import HTTPConnection
from pathlib import Path
from urllib.parse import urlsplit

import pytest

from harness.clients import caller_identity
from harness.files import holding
from harness.grants import grants
from harness.two_roles import write_two_roles
from harness.waiting import eventually


@pytest.fixture(autouse=True)
def alice(home, aws):
    return write_two_roles(home, aws)


def for_id(endpoint, id):
    return replace(endpoint, url=f"{endpoint.url.partition('/v1/')[0]}/v1/credentials/{id}")


def test_a_grant_opens_its_ids_and_no_other(credkeep, aws):
    endpoint = credkeep.granted("dev", "profile:prod", "profile:dev", "--name", "ci")
    assert aws.sts.calls() == []
    for name in ("dev", "prod"):
        assert aws.whose(for_id(endpoint, name).key_id()) == ["alice", name]
    # The source of both roles, and an id that does not exist, look alike.
    source, unknown = for_id(endpoint, "base").get(), for_id(endpoint, "nobody").get()
    assert (source.status, source.text) == (403, unknown.text)
    assert grants(credkeep)["ci"]["ids"] == ["profile:dev", "profile:prod"]


def test_stdout_is_the_token_alone_and_boto3_takes_it(credkeep, home):
    result = credkeep.run("grant", "dev")
    [token] = result.stdout.splitlines()
    assert token not in result.stderr
    env = {
        "AWS_CONTAINER_CREDENTIALS_FULL_URI": re.search(r"http://\S+", result.stderr)[0],
        "AWS_CONTAINER_AUTHORIZATION_TOKEN": token,
    }
    assert ":assumed-role/dev/" in caller_identity(home, "boto3", env=env)["Arn"]


def test_only_the_whole_token_opens_and_near_misses_look_alike(credkeep):
    endpoint, other = credkeep.granted("dev"), credkeep.granted("dev")
    token = endpoint.token

    def changed_at(index):
        return token[:index] + ("1" if token[index] == "0" else "0") + token[index + 1 :]

    misses = [changed_at(index) for index in range(len(token))]
    misses += [token[:16], token[:-1], token + "0", token.upper(), token[:16] + other.token[16:]]
    answers = [replace(endpoint, token=miss).get() for miss in misses]
    assert len({(answer.status, answer.text) for answer in answers}) == 1
    assert (answers[0].status, endpoint.get().status) == (401, 200)


def test_a_grant_ends_with_its_ttl_and_frees_its_name(credkeep, clock):
    endpoint = credkeep.granted("dev", "--ttl", "2h", "--name", "ci")
    clock.advance(7100)
    assert endpoint.get().status == 200
    clock.advance(101)
    assert (endpoint.get().status, grants(credkeep)["ci"]["expired"]) == (401, True)
    assert credkeep.granted("dev", "--name", "ci").get().status == 200
    assert endpoint.get().status == 401


def test_the_list_shows_the_last_use_and_no_token(credkeep, clock):
    used, idle = (
        credkeep.granted("dev", "--name", "used"),
        credkeep.granted("dev", "--name", "idle"),
    )
    clock.advance(5000)
    before = clock.now()
    used.credentials()
    credkeep.run("stop")
    rows = grants(credkeep)
    assert before - 1 <= datetime.fromisoformat(rows["used"]["last_used"]).timestamp() < clock.now()
    assert rows["idle"]["last_used"] is None
    table = credkeep.run("grant", "--list").stdout
    assert re.search(r"(?m)^idle +token +profile:dev +never +never", table)
    assert not any(it.token[:16] in table + json.dumps(rows) for it in (used, idle))


def test_grants_and_revocations_outlast_a_crash(credkeep, home):
    kept, gone = credkeep.granted("dev"), credkeep.granted("dev", "--name", "gone")
    credkeep.run("revoke", "gone")
    credkeep.kill()
    credkeep.serve()
    assert (kept.get().status, gone.get().status) == (200, 401)
    files = list(home.credkeep_home.rglob("*"))
    assert holding(files, gone.token) == []
    assert {path.stat().st_mode & 0o777 for path in holding(files, kept.token)} == {0o600}


def test_revoke_ends_a_grant_on_an_open_connection(credkeep):
    endpoint, other = credkeep.granted("dev", "--name", "ci"), credkeep.granted("dev")
    url = urlsplit(endpoint.url)
    with closing(HTTPConnection(url.netloc, timeout=20)) as connection:

        def ask():
            connection.request("GET", url.path, headers={"Authorization": endpoint.token})
            reply = connection.getresponse()
            return reply.status, b"SecretAccessKey" in reply.read()

        assert ask() == (200, True)
        assert connection.sock, "the connection was not kept open"
        credkeep.run("revoke", "ci")
        assert ask() == (401, False)
    assert other.get().status == 200


@pytest.mark.parametrize("end", ["revoke", "ttl"])
def test_a_request_that_waits_for_aws_ends_with_its_grant(end, credkeep, aws, clock):
    endpoint, hang = credkeep.granted("dev", "--name", "ci", "--ttl", "2m"), aws.sts.inject("hang")
    with ThreadPoolExecutor() as pool:
        asking = pool.submit(endpoint.get)
        eventually(lambda: hang.hits)
        if end == "revoke":
            credkeep.run("revoke", "ci")
        else:
            clock.advance(121)
        hang.release()
        assert asking.result().status == 401


def test_revoke_all_replaces_the_tokens_that_env_gave_out(credkeep):
    token_file = Path(credkeep.variables("dev")["AWS_CONTAINER_AUTHORIZATION_TOKEN_FILE"])
    old = [credkeep.endpoint("dev"), credkeep.endpoint("prod"), credkeep.granted("dev")]
    assert len(credkeep.run("revoke", "--all").stdout.splitlines()) == 3
    assert (grants(credkeep), token_file.exists()) == ({}, False)
    assert credkeep.endpoint("dev").get().status == 200
    assert [endpoint.get().status for endpoint in old] == [401] * 3
    assert not token_file.exists(), "a program that rereads its token file would be let back in"


def test_revoke_works_while_no_daemon_runs(credkeep):
    endpoint = credkeep.granted("dev", "--name", "ci")
    credkeep.run("stop")
    credkeep.run("revoke", "ci")
    credkeep.run("process", "base")
    assert endpoint.get().status == 401


def test_revoke_suggests_a_name_and_never_echoes_a_token(credkeep):
    endpoint = credkeep.granted("dev", "--name", "builder")
    assert "builder" in credkeep.fails("revoke", "bulder")
    error = credkeep.fails("revoke", endpoint.token)
    assert ("grant --list" in error, endpoint.token in error) == (True, False)
    assert endpoint.get().status == 200


def test_a_bad_request_says_what_to_write_and_grants_nothing(credkeep):
    credkeep.granted("dev", "--name", "taken")
    refusals = {
        ("dev", "prdo"): "prod",
        ("dev", "--name", "taken"): "credkeep revoke taken",
        ("dev", "--name", "../up"): "letters",
        ("dev", "--name", ""): "letters",
        ("dev", "--name", "n" * 65): "64",
        ("dev", "--ttl", "soon"): "30m",
        ("dev", "--ttl", "0s"): "30m",
        ("dev", "--ttl=-5m"): "30m",
    }
    for arguments, hint in refusals.items():
        assert hint in credkeep.fails("grant", *arguments), arguments
    assert list(grants(credkeep)) == ["taken"]


def test_the_longest_ttl_does_not_wrap_or_spoil_the_state(credkeep):
    endpoint = credkeep.granted("dev", "--ttl", str(2**64 - 1))
    credkeep.run("stop")
    credkeep.serve()
    assert endpoint.get().status == 200


def test_grants_made_at_once_are_all_kept(credkeep):
    with ThreadPoolExecutor(8) as pool:
        endpoints = list(pool.map(lambda _: credkeep.granted("dev"), range(8)))
    credkeep.kill()
    assert len(grants(credkeep)) == len({endpoint.token for endpoint in endpoints}) == 8
    assert {endpoint.get().status for endpoint in endpoints} == {200}
