"""Slow, idle and rude clients, and no descriptors left: good clients are still answered."""

import resource
import select
import socket
import struct
import time
from concurrent.futures import ThreadPoolExecutor

import pytest

from harness.load import under_load
from harness.two_roles import role_profiles, write_two_roles
from harness.waiting import eventually
from harness.wire import connect, connect_to_control, exchange, read_reply, request_bytes


@pytest.fixture(autouse=True)
def roles(home, aws):
    write_two_roles(home, aws)


def serve_with_descriptors(credkeep, home, count):
    with home.wrapped("prlimit", f"--nofile={count}"):
        return credkeep.serve()


def send_until_blocked(connection, request):
    """Reads no answer, so that the daemon's writes block and then it stops reading."""
    connection.settimeout(0.5)
    with pytest.raises(TimeoutError):
        for _ in range(10_000):
            connection.sendall(request * 100)


def is_cut(connection):
    poll = select.poll()
    poll.register(connection, select.POLLRDHUP)
    return bool(poll.poll(0))


def test_slow_clients_get_ten_seconds_while_others_are_served(credkeep, home):
    endpoint = credkeep.endpoint("dev")
    request = request_bytes(endpoint, f"X-Padding: {'x' * 1000}\r\n")
    began = time.monotonic()
    silent, dripping, stalled, bodiless, deaf, kept = (connect(home, endpoint) for _ in range(6))
    control = connect_to_control(home)
    assert exchange(kept, request).status == 200
    stalled.sendall(request[:-1])
    bodiless.sendall(request_bytes(endpoint, "Content-Length: 10\r\n"))
    control.sendall(b"POST /v1/control HTTP/1.1\r\nContent-Length: 10\r\n\r\n{")
    dripping.sendall(request[:1])
    send_until_blocked(deaf, request_bytes(endpoint))

    for byte in request[1:100]:
        assert endpoint.get().status == 200
        if select.select([dripping], [], [], 0.3)[0]:
            break
        dripping.sendall(bytes([byte]))
    assert select.select([dripping], [], [], 0)[0], "each byte bought time"
    assert time.monotonic() - began >= 10

    for connection in dripping, stalled, bodiless, control:
        reply = read_reply(connection)
        assert reply.status == 408 and "10 s" in reply.json()["message"]
    eventually(lambda: is_cut(silent) and is_cut(deaf), 30)
    assert exchange(kept, request).status == 200


def test_a_stalled_client_does_not_hold_up_a_stop(credkeep, home):
    endpoint = credkeep.endpoint("dev")
    stalled = connect(home, endpoint)
    stalled.sendall(b"GET /")
    endpoint.credentials()
    credkeep.run("stop")
    assert stalled.recv(100) == b"", "the stop waited for the request to time out"


def test_a_request_that_comes_a_byte_at_a_time_is_answered(credkeep, home):
    endpoint = credkeep.endpoint("dev")
    connection = connect(home, endpoint)
    connection.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
    for byte in request_bytes(endpoint):
        connection.sendall(bytes([byte]))
        time.sleep(0.001)
    assert read_reply(connection).json()["AccessKeyId"] == endpoint.key_id()


@pytest.mark.parametrize(
    "request_",
    [
        b"\x16\x03\x01\x02\x00\x01\x00\x01\xfc\x03\x03",
        b"GET /healthz HTTP/1.1\r\nContent-Length: -1\r\n\r\n",
        b"GET /healthz HTTP/1.1\r\nContent-Length: 0\r\nContent-Length: 5\r\n\r\n",
        b"GET /healthz HTTP/1.1\r\nTransfer-Encoding: chunked\r\n\r\nxyz\r\n\r\n",
    ],
    ids=["tls", "negative length", "two lengths", "bad chunk"],
)
def test_what_is_not_plain_http_is_refused_and_closed(credkeep, home, request_):
    endpoint = credkeep.endpoint("dev")
    connection = connect(home, endpoint)
    assert exchange(connection, request_).status == 400
    assert connection.recv(1) == b""
    assert endpoint.get().status == 200


def test_clients_that_reset_at_any_point_harm_nobody(credkeep, home):
    daemon, endpoint = credkeep.serve(), credkeep.endpoint("dev")
    request = request_bytes(endpoint) * 2
    with under_load(endpoint.key_id, clients=1):
        for length in range(len(request) + 1):
            with connect(home, endpoint) as connection:
                connection.setsockopt(socket.SOL_SOCKET, socket.SO_LINGER, struct.pack("ii", 1, 0))
                connection.sendall(request[:length])
    daemon.check_running()


@pytest.mark.parametrize("sent", [0, 20, None], ids=["silent", "half a request", "kept alive"])
def test_more_idle_clients_than_descriptors_crowd_nobody_out(credkeep, home, aws, sent):
    daemon = serve_with_descriptors(credkeep, home, 64)
    endpoint, cold = credkeep.endpoint("dev"), credkeep.granted("prod")
    for _ in range(300):
        connect(home, endpoint).sendall(request_bytes(endpoint)[:sent])

    # Sooner than any of them would time out.
    assert endpoint.get(timeout=8).status == 200
    assert aws.whose(cold.key_id()) == ["alice", "prod"]
    home.write_config(role_profiles(aws, dev="edited"))
    eventually(lambda: aws.whose(endpoint.key_id()) == ["alice", "edited"])
    assert credkeep.status()["pid"] == daemon.pid


def test_a_crowd_that_gave_up_on_a_stuck_id_does_not_block_a_warm_one(credkeep, home, aws):
    serve_with_descriptors(credkeep, home, 64)
    warm, stuck = credkeep.endpoint("dev"), credkeep.granted("prod")
    fault = aws.sts.inject("hang")
    for _ in range(100):
        with connect(home, stuck) as connection:
            connection.sendall(request_bytes(stuck))
    eventually(lambda: fault.hits)

    # Sooner than the call to STS would time out.
    assert warm.get(timeout=8).status == 200
    assert credkeep.status()


def test_a_burst_of_cold_requests_beyond_the_descriptors_is_all_answered(credkeep, home, aws):
    serve_with_descriptors(credkeep, home, 64)
    # The first call to AWS is slow, and requests that wait long give way to new ones.
    credkeep.fetch("prod")
    endpoint = credkeep.granted("dev")
    with ThreadPoolExecutor(200) as pool:
        keys = set(pool.map(lambda _: endpoint.key_id(), range(200)))
    assert [aws.whose(key) for key in keys] == [["alice", "dev"]]
    assert len(aws.sts.calls("AssumeRole")) == 2


def test_with_no_descriptor_at_all_it_waits_and_then_catches_up(credkeep, home, aws):
    # The test's clock is a file, which could not be opened either.
    daemon = credkeep.serve(env={"CREDKEEP_TEST_CLOCK": None})
    endpoint = credkeep.endpoint("dev")
    kept = connect(home, endpoint)
    assert exchange(kept, request_bytes(endpoint)).status == 200
    soft, hard = resource.prlimit(daemon.pid, resource.RLIMIT_NOFILE)
    resource.prlimit(daemon.pid, resource.RLIMIT_NOFILE, (0, hard))

    home.write_config(role_profiles(aws, dev="edited"))
    daemon.wait_for("Too many open files")
    reply = exchange(kept, request_bytes(endpoint))
    assert aws.whose(reply.json()["AccessKeyId"]) == ["alice", "dev"]
    waiting = connect(home, endpoint)
    waiting.sendall(request_bytes(endpoint))
    daemon.wait_for("cannot accept")

    resource.prlimit(daemon.pid, resource.RLIMIT_NOFILE, (soft, hard))
    assert read_reply(waiting).status == 200
    eventually(lambda: aws.whose(endpoint.key_id()) == ["alice", "edited"])
