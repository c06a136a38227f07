"""The service under a real systemd user manager."""

import json
import os
import signal
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress

import pytest

from harness.endpoint import Endpoint
from harness.needs import require
from harness.paths import BINARY, INSTALLED
from harness.processes import is_running
from harness.two_roles import write_two_roles
from harness.user_manager import UserManager
from harness.waiting import eventually

pytestmark = pytest.mark.slow
SERVICE, SOCKET = "credkeep.service", "credkeep.socket"
RELEASED = INSTALLED / "released/0.1/credkeep"


@pytest.fixture(autouse=True)
def manager(network, home, aws):
    write_two_roles(home, aws)
    manager = UserManager(home)
    manager.put_binary(BINARY)
    return manager


@pytest.fixture
def run(home, manager):
    return lambda *arguments, **options: home.run(manager.binary, *arguments, **options)


@pytest.fixture
def status(run):
    return lambda: json.loads(run("status", "--json").stdout)


def endpoint_of(run):
    shell = json.loads(run("env", "dev", "--format", "json").stdout)
    return Endpoint(
        shell["AWS_CONTAINER_CREDENTIALS_FULL_URI"], shell["AWS_CONTAINER_AUTHORIZATION_TOKEN"]
    )


@pytest.fixture
def endpoint(run):
    """Held by a program from before the service was installed."""
    endpoint = endpoint_of(run)
    run("service", "install")
    return endpoint


@pytest.fixture
def damage(home, run):
    """Stops the daemon and keeps the next from starting, until its result is called."""

    def damage():
        run("stop")
        grants = home.path / ".local/state/credkeep/grants.json"
        whole = grants.read_bytes()
        grants.write_text("{")
        return lambda: grants.write_bytes(whole)

    return damage


def test_install_takes_over_from_a_running_daemon(run, status, manager, aws):
    endpoint, before = endpoint_of(run), status()
    run("service", "install")
    after = status()
    assert (after["started"], after["port"]) == ("service", before["port"])
    assert after["pid"] == manager.main_pid
    assert aws.whose(endpoint.key_id()) == ["alice", "dev"]
    assert manager.systemctl("is-enabled", SERVICE, SOCKET).split() == ["enabled", "enabled"]
    run("service", "install")
    assert f"pid {manager.main_pid}" in run("service", "status").stdout
    assert manager.main_pid != after["pid"]


def test_a_request_or_a_command_starts_a_stopped_service(endpoint, run, status, manager):
    for ask in (endpoint.credentials, lambda: run("process", "dev")):
        run("stop")
        eventually(lambda: manager.state(SERVICE) == "inactive")
        ask()
        assert eventually(status)["pid"] == manager.main_pid


def test_no_request_fails_across_kills(endpoint, manager, aws):
    # More than the five starts that systemd allows by default.
    for _ in range(7):
        pid = eventually(lambda: manager.main_pid)
        os.kill(pid, signal.SIGKILL)
        eventually(lambda pid=pid: not is_running(pid))
        assert aws.whose(endpoint.key_id()) == ["alice", "dev"]


def test_the_service_comes_back_by_itself_after_many_failed_starts(endpoint, damage, manager, aws):
    mend = damage()

    def keeps_trying():
        with suppress(TimeoutError):
            endpoint.get(timeout=0.2)
        return int(manager.show(SERVICE, "NRestarts")) > 6

    eventually(keeps_trying, timeout=60)
    assert manager.state(SOCKET) == "active"
    mend()
    assert aws.whose(endpoint.key_id()) == ["alice", "dev"]


def test_what_stops_every_daemon_is_named_and_the_socket_stays(endpoint, damage, run, manager):
    mend = damage()
    assert "grants.json" in run("process", "dev", check=False).stderr
    eventually(lambda: manager.state(SOCKET) == "active")
    mend()
    endpoint.credentials()


def test_a_service_that_lost_its_binary_gives_its_port_to_a_daemon_on_demand(
    endpoint, run, status, manager, home, aws
):
    run("stop")
    moved = manager.binary.rename(manager.binary.with_name("moved"))
    with ThreadPoolExecutor() as pool:
        results = list(pool.map(lambda _: home.run(moved, "process", "dev"), range(4)))
    assert sum("the service did not start" in result.stderr for result in results) == 1
    assert aws.whose(endpoint.key_id()) == ["alice", "dev"]

    home.run(moved, "service", "install")
    assert f"pid {manager.main_pid}" in home.run(moved, "service", "status").stdout


@pytest.fixture
def released(manager, run):
    """The endpoint of a service that the last release installed, and runs."""
    require("released")
    manager.put_binary(RELEASED)
    run("service", "install")
    return endpoint_of(run)


def test_a_new_binary_restarts_the_service_under_its_programs(released, run, status, manager, aws):
    old = status()
    manager.put_binary(BINARY)
    assert "replaced the daemon" in run("process", "dev").stderr
    new = status()
    assert (new["started"], new["pid"], new["port"]) == ("service", manager.main_pid, old["port"])
    assert new["version"] != old["version"]
    assert aws.whose(released.key_id()) == ["alice", "dev"]


@pytest.mark.parametrize("command", [("process", "dev"), ("service", "install")])
def test_released_units_at_their_start_limit_are_started_again(
    command, released, damage, run, status, manager, home
):
    mend = damage()

    def gave_up():
        home.run("systemctl", "--user", "restart", SERVICE, check=False)
        return manager.state(SOCKET) == "failed"

    eventually(gave_up, timeout=60)
    mend()
    manager.put_binary(BINARY)
    run(*command)
    assert status()["started"] == "service"
    released.credentials()


def test_uninstall_leaves_nothing_and_frees_the_port(endpoint, run, status, manager, home):
    pid = manager.main_pid
    run("service", "uninstall")
    assert not is_running(pid)
    assert [manager.show(unit, "LoadState") for unit in (SERVICE, SOCKET)] == ["not-found"] * 2
    assert list((home.path / ".config/systemd").rglob("credkeep*")) == []
    with pytest.raises(ConnectionRefusedError):
        endpoint.get()
    run("process", "dev")
    assert status()["started"] == "on_demand"
    endpoint.credentials()
