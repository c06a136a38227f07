"""SIGTERM, SIGINT and SIGHUP, and the log of a daemon that was started on demand."""

import os
import signal
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing
from http.client import HTTPConnection
from pathlib import Path

import pytest

from harness.paths import BINARY
from harness.two_roles import secrets_issued, write_two_roles
from harness.waiting import eventually

MEBIBYTE = 2**20


@pytest.fixture(autouse=True)
def alice(home, aws):
    return write_two_roles(home, aws)


@pytest.fixture
def in_flight(credkeep, aws):
    """A foreground daemon, a request to it that waits for STS, and what holds STS back."""
    daemon, hang = credkeep.serve(), aws.sts.inject("hang")
    with ThreadPoolExecutor() as pool:
        asking = pool.submit(credkeep.granted("dev").key_id)
        eventually(lambda: hang.hits)
        yield daemon, asking, hang
        hang.release()


@pytest.mark.parametrize("number", [signal.SIGTERM, signal.SIGINT], ids=["TERM", "INT"])
def test_a_signal_to_stop_lets_a_request_finish(number, in_flight, credkeep, aws):
    daemon, asking, hang = in_flight
    daemon.process.send_signal(number)
    eventually(lambda: credkeep.status() is None)
    daemon.check_running()
    hang.release()
    assert aws.whose(asking.result()) == ["alice", "dev"]
    assert daemon.process.wait(20) == 0
    assert "fetch" in credkeep.run("audit").stdout


def test_a_second_interrupt_stops_at_once(in_flight):
    daemon, asking, _ = in_flight
    daemon.process.send_signal(signal.SIGINT)
    daemon.wait_for("stopping")
    daemon.process.send_signal(signal.SIGINT)
    assert daemon.process.wait(10) == 0
    assert isinstance(asking.exception(), ConnectionError)


def test_a_command_during_a_stop_gets_the_next_daemon(in_flight, credkeep, home, alice):
    daemon, asking, hang = in_flight
    daemon.process.terminate()
    daemon.wait_for("stopping")
    command = home.start([BINARY, "process", "base"])
    hang.release()
    assert asking.result()
    assert (command.process.wait(30), alice.id in command.output) == (0, True)
    assert credkeep.status()["started"] == "on_demand"


def test_an_idle_connection_does_not_hold_up_a_stop(credkeep):
    daemon = credkeep.serve()
    with closing(HTTPConnection("127.0.0.1", credkeep.status()["port"], timeout=20)) as idle:
        idle.request("GET", "/healthz")
        idle.getresponse().read()
        daemon.process.terminate()
        assert daemon.process.wait(10) == 0


def test_sighup_tries_a_refused_id_again_and_keeps_the_rest(credkeep, aws):
    daemon = credkeep.serve()
    dev, prod = credkeep.granted("dev"), credkeep.granted("prod")
    kept = prod.key_id()
    aws.sts.inject("refuse", times=1)
    assert [dev.get().status, dev.get().status] == [400, 400]
    daemon.process.send_signal(signal.SIGHUP)
    assert aws.whose(eventually(dev.key_id)) == ["alice", "dev"]
    assert (prod.key_id(), credkeep.status()["pid"]) == (kept, daemon.pid)


def test_sighup_does_not_disturb_a_request(in_flight, aws):
    daemon, asking, hang = in_flight
    loads = daemon.output.count("loaded")
    daemon.process.send_signal(signal.SIGHUP)
    eventually(lambda: daemon.output.count("loaded") > loads)
    hang.release()
    assert aws.whose(asking.result()) == ["alice", "dev"]
    assert len(aws.sts.calls("AssumeRole")) == 1


def test_status_names_a_private_log_with_no_secret(credkeep, aws):
    endpoint = credkeep.endpoint("dev")
    endpoint.credentials()
    log = Path(credkeep.status()["log"])
    assert log.name in credkeep.run("status").stdout
    assert (log.stat().st_mode & 0o777, "is serving" in log.read_text()) == (0o600, True)
    assert not any(secret in log.read_text() for secret in [endpoint.token, *secrets_issued(aws)])


def test_the_log_stays_bounded_and_keeps_the_latest_lines(credkeep):
    credkeep.run("process", "dev")
    status = credkeep.status()
    log = Path(status["log"])
    for _ in range(4):
        os.truncate(log, MEBIBYTE)
        os.kill(status["pid"], signal.SIGHUP)
        eventually(lambda: log.exists() and log.stat().st_size < MEBIBYTE)
        eventually(lambda: "loaded" in log.read_text())
    assert sum(path.stat().st_size for path in log.parent.glob(f"{log.name}*")) < 2 * MEBIBYTE


def test_a_deleted_log_is_made_again_and_a_blocked_one_stops_nothing(credkeep, aws):
    credkeep.run("process", "base")
    log = Path(credkeep.status()["log"])
    log.unlink()
    credkeep.fetch("dev")
    eventually(log.exists)
    log.unlink()
    log.mkdir()
    assert aws.whose(credkeep.fetch("prod")["AccessKeyId"]) == ["alice", "prod"]
