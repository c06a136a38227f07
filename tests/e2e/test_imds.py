"""`imds`: the instance metadata protocol, on a loopback listener of the daemon."""

import os
import socket
from contextlib import closing
from datetime import datetime
from http.client import HTTPConnection

import pytest

from fakes.keys import ACCOUNT
from harness.clients import LongLivedClient, caller_identity
from harness.endpoint import request
from harness.grants import audit, grants
from harness.namespaces import OTHER_UID, become, require_namespaces
from harness.paths import BINARY
from harness.two_roles import role_profiles, write_two_roles
from harness.waiting import eventually

VARIABLE = "AWS_EC2_METADATA_SERVICE_ENDPOINT"
TTL = "X-aws-ec2-metadata-token-ttl-seconds"
TOKEN = "X-aws-ec2-metadata-token"
ROLES = "meta-data/iam/security-credentials"
ROUTES = [
    ROLES,
    f"{ROLES}/credkeep",
    "meta-data/placement/region",
    "dynamic/instance-identity/document",
]


class Listener:
    def __init__(self, credkeep, *arguments):
        self.url = credkeep.json("imds", *arguments, "--format", "json")[VARIABLE]
        assert self.url.startswith("http://127.0.0.1:")
        self.port = int(self.url.rpartition(":")[2])
        self.env = {VARIABLE: self.url, "AWS_EC2_METADATA_DISABLED": None}
        self.token = self.put({TTL: "21600"}).text

    def put(self, headers):
        return request(f"{self.url}/latest/api/token", headers, "PUT")

    def get(self, route, headers=None):
        return request(f"{self.url}/latest/{route}", {TOKEN: self.token, **(headers or {})})

    def credentials(self):
        return self.get(f"{ROLES}/{self.get(ROLES).text}")


@pytest.fixture(autouse=True)
def alice(home, aws):
    return write_two_roles(home, aws)


@pytest.fixture
def imds(credkeep):
    return Listener(credkeep, "dev")


def test_it_is_off_until_asked_for(credkeep):
    credkeep.serve()
    url = f"http://127.0.0.1:{credkeep.status()['port']}/latest/api/token"
    assert request(url, {TTL: "60"}, "PUT").status == 405
    assert grants(credkeep) == {}


def test_a_shell_takes_the_output_and_a_second_run_prints_the_same(imds, home, credkeep):
    script = f'eval "$("$0" imds dev)"; printenv {VARIABLE}'
    assert home.run("sh", "-ec", script, BINARY).stdout == f"{imds.url}\n"
    assert [row["kind"] for row in grants(credkeep).values()] == ["imds"]


@pytest.mark.parametrize("client", ["boto3", "rust"])
def test_an_sdk_gets_credentials(client, imds, home, aws):
    assert ":assumed-role/dev/" in caller_identity(home, client, env=imds.env)["Arn"]
    if client == "rust":
        assert aws.sts.calls("GetCallerIdentity")[-1].region == "eu-west-1"


def test_boto3_follows_a_renewal_a_restart_and_an_edit(imds, credkeep, home, aws, clock):
    client = LongLivedClient(home, "boto3", env=imds.env)
    client.call()
    credkeep.kill()
    credkeep.serve()
    clock.advance(3700)
    assert ":assumed-role/dev/" in client.call()["Arn"]
    assert len({call.access_key_id for call in aws.sts.calls("GetCallerIdentity")}) == 2
    home.replace(home.config, role_profiles(aws, dev="edited"))
    credkeep.run("check", "dev")
    clock.advance(21 * 60)
    assert ":assumed-role/edited/" in client.call()["Arn"]


def test_each_route_has_the_shape_that_sdks_read(imds, aws, clock):
    assert imds.put({TTL: "60"}).headers[TTL] == "60"
    assert imds.get(ROLES).text == imds.get(f"{ROLES}/").text
    document = imds.credentials().json()
    assert (document["Code"], document["Type"]) == ("Success", "AWS-HMAC")
    key = aws.keys.issued[document["AccessKeyId"]]
    assert (document["SecretAccessKey"], document["Token"]) == (key.secret, key.token)
    assert clock.now() < datetime.fromisoformat(document["Expiration"]).timestamp() <= key.expires
    assert imds.get("meta-data/placement/region").text == "eu-west-1"
    assert imds.get("meta-data/placement/availability-zone/").text == "eu-west-1a"
    identity = imds.get("dynamic/instance-identity/document").json()
    assert (identity["region"], identity["accountId"]) == ("eu-west-1", ACCOUNT)
    for route in ("user-data", f"{ROLES}/prod", "api/token"):
        assert imds.get(route).status == 404


def test_each_listener_has_its_own_id_region_and_tokens(imds, credkeep, aws):
    prod = Listener(credkeep, "prod", "--region", "ap-south-1")
    assert aws.whose(prod.credentials().json()["AccessKeyId"]) == ["alice", "prod"]
    assert prod.get("meta-data/placement/region").text == "ap-south-1"
    assert prod.get(ROLES, {TOKEN: imds.token}).status == 401


def test_imdsv1_is_refused_on_every_route(imds):
    for route in ROUTES:
        assert request(f"{imds.url}/latest/{route}").status == 401
        assert request(f"{imds.url}/latest/{route}", method="PUT").status >= 400


def test_a_session_token_needs_a_ttl_ends_with_it_and_cannot_be_stretched(imds, clock):
    for headers in [{}, *({TTL: ttl} for ttl in ("0", "21601", "-1", "soon", "9" * 30))]:
        assert imds.put(headers).status == 400
    token = imds.put({TTL: "100"}).text
    assert imds.get(ROLES, {TOKEN: token}).status == 200
    clock.advance(101)
    for spent in (token, f"9{token}", token.partition("-")[0] + "-", ""):
        assert imds.get(ROLES, {TOKEN: spent}).status == 401


def test_forwarded_requests_browsers_and_foreign_hosts_are_refused(imds, credkeep):
    for name, value in [
        ("X-Forwarded-For", "127.0.0.1"),
        ("Forwarded", "for=127.0.0.1"),
        ("Via", "1.1 proxy"),
        ("Origin", "null"),
        ("Referer", "http://localhost/"),
        ("Sec-Fetch-Site", "same-origin"),
        ("Host", f"rebound.example:{imds.port}"),
        ("Host", "127.0.0.1.example"),
        ("Host", ""),
    ]:
        assert imds.put({TTL: "60", name: value}).status == 403, name
        assert {imds.get(route, {name: value}).status for route in ROUTES} == {403}, name
    for host in ("127.0.0.1", f"localhost:{imds.port}"):
        assert imds.get(ROLES, {"Host": host}).status == 200
    assert (len(audit(credkeep, "refused")), audit(credkeep, "fetch")) == (3, [])


def test_another_user_is_refused_even_with_a_session_token(imds, home):
    require_namespaces()
    script = f"""
        exec 3<>/dev/tcp/127.0.0.1/{imds.port}
        printf '%s\\r\\n' 'GET /latest/{ROLES}/credkeep HTTP/1.1' 'Host: 127.0.0.1' \\
            '{TOKEN}: {imds.token}' 'Connection: close' '' >&3
        cat <&3
    """
    own, other = (
        home.run(*become(uid), "bash", "--norc", "-ec", script).stdout
        for uid in (os.getuid(), OTHER_UID)
    )
    assert "SecretAccessKey" in own
    assert (other.split()[1], "other users" in other) == ("403", True)


def test_revoke_closes_the_listener_and_its_open_connections(imds, credkeep):
    with closing(HTTPConnection("127.0.0.1", imds.port, timeout=20)) as connection:

        def ask():
            connection.request("GET", f"/latest/{ROLES}/credkeep", headers={TOKEN: imds.token})
            reply = connection.getresponse()
            return reply.status, b"SecretAccessKey" in reply.read()

        assert ask() == (200, True)
        [row] = grants(credkeep).values()
        assert row["last_used"]
        credkeep.run("revoke", row["name"])
        assert ask() == (403, False)
    again = Listener(credkeep, "dev", "--port", str(imds.port))
    assert (again.url, again.get(ROLES, {TOKEN: imds.token}).status) == (imds.url, 401)


def test_a_refusal_by_aws_is_passed_on(credkeep, aws):
    aws.sts.inject("refuse")
    answer = Listener(credkeep, "dev").credentials()
    assert (answer.status, "AccessDenied" in answer.text) == (400, True)


def test_a_taken_port_is_refused_and_grants_nothing(credkeep):
    with socket.create_server(("127.0.0.1", 0)) as holder:
        port = str(holder.getsockname()[1])
        assert port in credkeep.fails("imds", "dev", "--port", port)
    assert grants(credkeep) == {}


def test_a_port_lost_over_a_restart_is_reported_and_taken_back(imds, credkeep):
    credkeep.run("stop")
    with socket.create_server(("127.0.0.1", imds.port)):
        assert credkeep.endpoint("prod").get().status == 200
        assert any(str(imds.port) in problem for problem in credkeep.status()["problems"])
    assert Listener(credkeep, "dev").url == imds.url
    assert (imds.credentials().status, credkeep.status()["problems"]) == (200, [])


def test_a_profile_that_asks_the_listener_that_serves_it_fails_at_once(imds, credkeep, home, aws):
    credkeep.run("stop")
    home.env |= imds.env
    role = {"role_arn": aws.iam.add_role("dev"), "credential_source": "Ec2InstanceMetadata"}
    home.write_config({"profile dev": role})
    assert "itself" in credkeep.fails("process", "dev")
    eventually(lambda: imds.credentials().status == 400)


def test_a_shell_that_turns_metadata_off_is_told(credkeep):
    result = credkeep.run("imds", "dev", env={"AWS_EC2_METADATA_DISABLED": "true"})
    assert "AWS_EC2_METADATA_DISABLED" in result.stdout + result.stderr
