"""What RFC 9110 and 9112 ask of a server."""

import json
import socket
from email.utils import parsedate_to_datetime
from urllib.parse import urlsplit

import pytest

from harness.endpoint import Endpoint, request
from harness.two_roles import write_two_roles
from harness.wire import connect, connect_to_control, exchange, read_reply, request_bytes


@pytest.fixture
def endpoint(credkeep, home, aws):
    write_two_roles(home, aws)
    return credkeep.endpoint("dev")


def chunked(head, *chunks):
    body = b"".join(b"%x\r\n%s\r\n" % (len(chunk), chunk) for chunk in (*chunks, b""))
    return head.removesuffix(b"\r\n") + b"Transfer-Encoding: chunked\r\n\r\n" + body


def test_a_request_in_absolute_form_is_answered(home, endpoint):
    text = f"GET {endpoint.url} HTTP/1.1\r\nHost: x\r\nAuthorization: {endpoint.token}\r\n\r\n"
    reply = exchange(connect(home, endpoint), text.encode())
    assert reply.json()["AccessKeyId"] == endpoint.key_id()


@pytest.mark.parametrize(
    ("target", "host", "status"),
    [("127.0.0.1", "other.test", 200), ("other.test", "127.0.0.1", 403)],
)
def test_imds_takes_the_host_from_an_absolute_target(
    credkeep, home, endpoint, target, host, status
):
    words = credkeep.run("imds", "dev").stdout.split("'")
    imds = Endpoint(next(word for word in words if word.startswith("http")), "")
    text = (
        f"PUT http://{target}:{urlsplit(imds.url).port}/latest/api/token HTTP/1.1\r\n"
        f"Host: {host}\r\nx-aws-ec2-metadata-token-ttl-seconds: 60\r\n\r\n"
    )
    assert exchange(connect(home, imds), text.encode()).status == status


def test_a_chunked_body_is_read_and_has_the_same_limit(credkeep, home, endpoint):
    connection = connect(home, endpoint)
    assert exchange(connection, chunked(request_bytes(endpoint), b"x" * 1024)).status == 200
    assert exchange(connection, chunked(request_bytes(endpoint), b"x" * 1024, b"x")).status == 413
    message = json.dumps({"version": credkeep.status()["version"], "call": "list"}).encode()
    post = chunked(b"POST /v1/control HTTP/1.1\r\n\r\n", message[:9], message[9:])
    assert "profile:dev" in exchange(connect_to_control(home), post).text


def test_replies_have_a_date_and_say_what_is_allowed_and_how_to_authenticate(home, endpoint):
    unknown, wrong = request(endpoint.url), request(endpoint.url, method="POST")
    broken = exchange(connect(home, endpoint), b"?\r\n\r\n")
    assert (unknown.status, unknown.headers["WWW-Authenticate"].split()[0]) == (401, "Bearer")
    assert (wrong.status, wrong.headers["Allow"]) == (405, "GET, HEAD")
    for reply in endpoint.get(), unknown, wrong, broken:
        assert parsedate_to_datetime(reply.headers["Date"]).year >= 2025


def test_a_client_that_has_closed_its_side_is_still_answered(credkeep, home, aws, endpoint):
    cold = credkeep.granted("prod")
    connection = connect(home, cold)
    connection.sendall(request_bytes(cold))
    connection.shutdown(socket.SHUT_WR)
    assert aws.whose(read_reply(connection).json()["AccessKeyId"]) == ["alice", "prod"]
