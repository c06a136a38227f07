"""Each stated limit gives a clear refusal, in processes that have too little memory to go on."""

import json
import os
from contextlib import suppress

import pytest

from harness.two_roles import write_two_roles
from harness.waiting import eventually
from harness.wire import connect, connect_to_control, exchange, read_reply, request_bytes

KIB, MIB = 1 << 10, 1 << 20
MEMORY = 128 * MIB
FILES = ["config", "credentials", "settings"]


@pytest.fixture(autouse=True)
def capped(home, aws):
    home.wrapper = ["prlimit", f"--data={MEMORY}", "--core=0"]
    return write_two_roles(home, aws)


@pytest.fixture
def bystander(credkeep, capped):
    """A client of the daemon, which must be served by the same process when the test is over."""
    daemon, endpoint = credkeep.serve(), credkeep.endpoint("base")
    yield endpoint
    daemon.check_running()
    assert endpoint.key_id() == capped.id


def said(result):
    return result.stdout + result.stderr


def add_profile(home, name, **keys):
    lines = "".join(f"{key} = {value}\n" for key, value in keys.items())
    home.replace(home.config, f"{home.config.read_text()}[profile {name}]\n{lines}")


def grow(home, path, size):
    """By rename, so that the file is never seen at a size in between."""
    draft = home.write("draft", path.read_bytes() if path.exists() else b"")
    os.truncate(draft, size)
    path.parent.mkdir(0o700, exist_ok=True)
    draft.replace(path)


@pytest.mark.parametrize("size", [16 * MIB + 1, 4096 * MIB, "endless"])
@pytest.mark.parametrize("file", FILES)
def test_a_file_over_16_mib_is_refused(credkeep, home, file, size):
    path = getattr(home, file)
    grow(home, path, 0 if size == "endless" else size)
    if size == "endless":
        path.unlink()
        path.symlink_to("/dev/zero")
    result = credkeep.run("list", check=False)
    assert result.returncode in (0, 1)
    assert f"{path.parent.name}/{path.name}" in said(result) and "16 MiB" in said(result)


def test_a_file_of_exactly_16_mib_is_read(credkeep, home):
    home.write_config(home.config.read_bytes().ljust(16 * MIB, b"#"))
    assert "profile:dev" in credkeep.run("list").stdout


@pytest.mark.parametrize("file", FILES)
def test_a_file_that_outgrows_the_limit_leaves_its_last_version(credkeep, home, bystander, file):
    grow(home, getattr(home, file), 4096 * MIB)
    eventually(lambda: any("16 MiB" in problem for problem in credkeep.status()["problems"]))


@pytest.mark.parametrize("key", ["web_identity_token_file", "ca_bundle"])
def test_a_file_that_a_profile_names_has_the_limit_too(credkeep, home, aws, bystander, key):
    source = {} if key.startswith("web") else {"source_profile": "base"}
    add_profile(home, "big", role_arn=aws.iam.add_role("big"), **source, **{key: "/dev/zero"})
    error = credkeep.fails("env", "big")
    assert "/dev/zero" in error and "16 MiB" in error


def test_a_chain_may_have_32_hops(credkeep, home, aws, bystander):
    role = aws.iam.add_role("hop")
    sources = ["base", *(f"hop{n}" for n in range(1, 1000))]
    home.write_config(
        {
            f"profile hop{n}": {"role_arn": role, "source_profile": source}
            for n, source in enumerate(sources, 1)
        }
    )
    for id in "hop33", "hop1000":
        error = credkeep.fails("env", id)
        assert "more than 32" in error and "shorten" in error
    assert aws.sts.calls() == []
    assert aws.whose(credkeep.fetch("hop32")["AccessKeyId"]) == ["alice", *["hop"] * 32]


def test_a_process_may_print_1_mib(credkeep, home, aws, bystander):
    bob = aws.iam.add_user("bob")
    document = json.dumps(bob.document() | {"Version": 1})
    for name, size in ("fits", MIB), ("over", MIB + 1):
        add_profile(home, name, credential_process=f"cat {home.write(name, document.ljust(size))}")
    add_profile(home, "endless", credential_process="yes")

    assert credkeep.fetch("fits")["AccessKeyId"] == bob.id
    for id in "over", "endless":
        assert "more than 1 MiB" in credkeep.fails("env", id)


def test_a_process_that_complains_for_ever_is_ended_in_time(credkeep, home, bystander):
    home.write_settings("process_timeout = 1s\n")
    add_profile(home, "noisy", credential_process=home.write_script("noisy", "exec yes >&2"))
    error = credkeep.fails("env", "noisy")
    assert "timed out after 1" in error and "process_timeout" in error
    assert len(error) < KIB


@pytest.mark.parametrize("verb", ["list", "get"])
@pytest.mark.parametrize(("fault", "refusal"), [("yes", "1 MiB"), ("sleep 60", "timed out")])
def test_a_plugin_has_the_limits_of_a_process(credkeep, home, bystander, verb, fault, refusal):
    listing = json.dumps({"version": 1, "entries": [{"name": "x"}]})
    plugin = home.write_script("plugin", f"[ $1 = {verb} ] && exec {fault}\necho '{listing}'")
    timeout = "1s" if refusal == "timed out" else "60s"
    home.write_settings(f"process_timeout = {timeout}\n[plugin bad]\ncommand = {plugin}\n")
    assert refusal in credkeep.fails("env", "bad:x")


def test_an_endless_reply_from_upstream_is_cut_off(credkeep, aws, bystander):
    aws.sts.inject("oversized")
    assert "larger than 1 MiB" in credkeep.fails("env", "dev")


def test_endless_input_to_a_command_is_refused(home):
    result = home.run("sh", "-c", "credkeep add connection big </dev/zero", check=False)
    assert result.returncode == 1 and "1 MiB" in result.stderr


def test_request_headers_may_have_16_kib(home, bystander):
    def of_size(size):
        room = size - len(request_bytes(bystander, "X: \r\n"))
        return request_bytes(bystander, f"X: {'x' * room}\r\n")

    assert exchange(connect(home, bystander), of_size(16 * KIB)).status == 200
    many = request_bytes(bystander, "X: x\r\n" * 100)
    for request in of_size(16 * KIB + 1), many, b"GET /" + b"x" * MIB:
        assert exchange(connect(home, bystander), request).status == 431


@pytest.mark.parametrize(
    ("start", "status"),
    [
        (b"GET / HTTP/1.1\r\nX: ", 431),
        (b"PUT / HTTP/1.1\r\nContent-Length: 999999999\r\n\r\n", 413),
    ],
    ids=["headers", "body"],
)
def test_an_endless_request_is_refused_and_not_kept(home, bystander, start, status):
    for connection in connect(home, bystander), connect_to_control(home):
        assert exchange(connection, start + b"x" * 20 * KIB).status == status
        with suppress(ConnectionError):
            for _ in range(2 * MEMORY // MIB):
                connection.sendall(b"x" * MIB)


def test_a_thousand_clients_at_the_header_limit_fit(home, bystander):
    request = request_bytes(bystander, f"X: {'x' * 16_000}\r\n")
    connections = [connect(home, bystander) for _ in range(1000)]
    for connection in connections:
        connection.sendall(request[:-1])
    assert bystander.get().status == 200
    connections[-1].sendall(request[-1:])
    assert read_reply(connections[-1]).status == 200


def test_a_control_message_may_have_1_mib(credkeep, home, bystander):
    message = json.dumps({"version": credkeep.status()["version"], "call": "list"})

    def post(size):
        head = f"POST /v1/control HTTP/1.1\r\nContent-Length: {size}\r\n\r\n"
        return exchange(connect_to_control(home), (head + message.ljust(size)).encode())

    assert "profile:dev" in post(MIB).text
    reply = post(MIB + 1)
    assert reply.status == 413 and "1 MiB" in reply.json()["message"]
    assert "1 MiB" in credkeep.fails("grant", *["x" * 100_000] * 11)
