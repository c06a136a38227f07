"""Installing the service, handing over to it, and socket activation."""

import json
import shutil
import signal
import socket
from concurrent.futures import ThreadPoolExecutor

import pytest

from harness.namespaces import OWN_NETWORK, require_namespaces
from harness.paths import BINARY
from harness.processes import is_running
from harness.systemd import Systemctl, activate, read_units
from harness.two_roles import write_two_roles
from harness.waiting import eventually

BOTH = "credkeep.socket credkeep.service"
SERVE = [BINARY, "serve", "--service"]


@pytest.fixture(autouse=True)
def systemctl(home, aws):
    write_two_roles(home, aws)
    return Systemctl(home)


@pytest.fixture
def units(home):
    return home.path / ".config/systemd/user"


@pytest.fixture
def left_behind(credkeep):
    """The endpoint that a program holds from a daemon that has stopped, and its address."""
    endpoint = credkeep.endpoint("dev")
    credkeep.run("stop")
    return endpoint, endpoint.url.split("/")[2]


def test_a_running_program_carries_on_under_the_installed_service(
    credkeep, home, aws, systemctl, units
):
    endpoint, before = credkeep.endpoint("dev"), credkeep.status()
    credkeep.run("service", "install")
    assert systemctl.calls == [
        "daemon-reload",
        *(f"{verb} {BOTH}" for verb in ("enable", "reset-failed", "restart")),
    ]
    eventually(lambda: not is_running(before["pid"]))

    read = read_units(home, units)
    service = activate(home, read.setting("ListenStream"), read.command, read.environment)
    assert aws.whose(endpoint.key_id()) == ["alice", "dev"]
    after = credkeep.status()
    assert (after["pid"], after["port"]) == (service.pid, before["port"])
    assert (after["started"], after["log"]) == ("service", None)
    assert f"pid {service.pid}" in credkeep.run("service", "status").stdout


def test_the_service_takes_the_port_from_a_daemon_started_on_demand(credkeep, aws):
    endpoint, before = credkeep.endpoint("dev"), credkeep.status()
    credkeep.serve("--service")
    eventually(lambda: not is_running(before["pid"]))
    assert aws.whose(endpoint.key_id()) == ["alice", "dev"]


def test_the_service_leaves_a_foreground_daemon_alone(credkeep):
    daemon = credkeep.serve()
    assert "already running" in credkeep.fails("serve", "--service")
    assert credkeep.status()["pid"] == daemon.pid


def test_a_start_on_demand_goes_through_the_service(credkeep, home, aws, systemctl):
    credkeep.run("service", "install")
    systemctl.forget()
    with ThreadPoolExecutor() as pool:
        asking = pool.submit(credkeep.json, "process", "dev")
        eventually(lambda: f"start {BOTH}" in systemctl.calls)
        assert credkeep.status() is None
        service = home.start(SERVE)
        assert aws.whose(asking.result()["AccessKeyId"]) == ["alice", "dev"]
    assert credkeep.status()["pid"] == service.pid


def test_a_service_that_will_not_start_is_named_and_gives_way(credkeep, systemctl):
    credkeep.run("service", "install")
    systemctl.fail("start", "Job for credkeep.service failed")
    note = credkeep.run("process", "dev").stderr
    for part in ("Job for credkeep.service failed", "journalctl", "credkeep service uninstall"):
        assert part in note
    assert credkeep.status()["started"] == "on_demand"


def test_another_credkeep_home_does_not_go_through_the_service(credkeep, home, systemctl):
    credkeep.run("service", "install")
    systemctl.forget()
    home.env["CREDKEEP_HOME"] = str(home.path / "other")
    credkeep.run("process", "dev")
    assert (systemctl.calls, credkeep.status()["started"]) == ([], "on_demand")


def test_uninstall_removes_the_units_and_starts_are_on_demand_again(
    credkeep, home, systemctl, units
):
    credkeep.run("service", "install")
    port = read_units(home, units).setting("ListenStream")
    systemctl.forget()
    credkeep.run("service", "uninstall")
    assert list(units.iterdir()) == []
    assert f"//{port}/" in credkeep.endpoint("dev").url
    assert "no service" in credkeep.run("service", "uninstall").stderr
    assert systemctl.calls == [f"disable --now {BOTH}", "daemon-reload"]


def test_units_deleted_by_hand_do_not_block_a_start(credkeep, units):
    credkeep.run("service", "install")
    shutil.rmtree(units)
    credkeep.run("process", "dev")
    assert credkeep.status()["started"] == "on_demand"


def test_status_succeeds_only_while_the_service_runs(credkeep):
    def status():
        result = credkeep.run("service", "status", check=False)
        return result.returncode, result.stdout.splitlines()[-1]

    assert status() == (1, "not installed; `credkeep service install` installs it")
    credkeep.run("service", "install")
    assert status() == (1, "not running; the next command that needs it starts it")
    credkeep.serve()
    assert status() == (1, "not running: another daemon is; `credkeep stop` makes way")
    credkeep.run("stop")
    credkeep.serve("--service")
    assert status()[0] == 0


@pytest.mark.parametrize("verb", ["daemon-reload", "enable", "restart"])
def test_a_failed_install_leaves_no_units_and_programs_served(
    verb, credkeep, aws, systemctl, units
):
    endpoint = credkeep.endpoint("dev")
    systemctl.fail(verb, "Failed to connect to bus")
    assert "Failed to connect to bus" in credkeep.fails("service", "install")
    assert list(units.iterdir()) == []
    assert credkeep.status(), "the daemon was stopped and not started again"
    assert aws.whose(endpoint.key_id()) == ["alice", "dev"]


def test_a_machine_without_systemctl_is_told_so(credkeep, home, units):
    error = credkeep.fails("service", "install", env={"PATH": home.path / "empty"})
    assert "systemctl" in error
    assert "on demand" in error
    assert list(units.iterdir()) == []


def test_the_service_says_when_it_is_ready_and_when_it_stops(credkeep, home):
    with socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM) as manager:
        manager.bind(str(home.path / "notify"))
        manager.settimeout(20)
        service = home.start(SERVE, {"NOTIFY_SOCKET": home.path / "notify"})
        assert b"READY=1" in manager.recv(256)
        assert credkeep.status()["pid"] == service.pid
        service.process.send_signal(signal.SIGTERM)
        assert b"STOPPING=1" in manager.recv(256)
    assert service.process.wait(20) == 0


def test_a_credential_process_inherits_nothing_of_the_activation(left_behind, home, aws):
    endpoint, address = left_behind
    key = aws.iam.add_user("bob")
    printed = json.dumps({"Version": 1, "AccessKeyId": key.id, "SecretAccessKey": key.secret})
    script = home.write_script("keys", f"(env; ls -l /proc/self/fd) > ~/seen; echo '{printed}'")
    home.write_config({"profile dev": {"credential_process": script}})
    activate(home, address, SERVE, {"NOTIFY_SOCKET": home.path / "notify"})
    assert endpoint.key_id() == key.id
    seen = (home.path / "seen").read_text()
    assert [word for word in ("LISTEN_", "NOTIFY_SOCKET", "socket:") if word in seen] == []


def test_a_port_setting_that_the_socket_overrules_is_reported(left_behind, credkeep, home):
    endpoint, address = left_behind
    home.write_settings(f"port = {int(address.partition(':')[2]) + 1}\n")
    activate(home, address, SERVE)
    endpoint.credentials()
    assert any("service install" in problem for problem in credkeep.status()["problems"])


def test_a_unix_socket_from_systemd_is_refused_with_what_to_write(home):
    path = str(home.path / "activated.sock")
    service = activate(home, path, SERVE)
    with socket.socket(socket.AF_UNIX) as client:
        client.connect(path)
        assert service.process.wait(20) == 1
    assert "ListenStream=127.0.0.1" in service.output


def test_a_socket_beyond_loopback_from_systemd_is_refused(home):
    require_namespaces()
    home.wrapper = OWN_NETWORK
    service = activate(home, "0.0.0.0:24100", SERVE)
    home.wrapper = ["nsenter", f"--net=/proc/{service.pid}/ns/net"]
    home.run("bash", "-c", ": </dev/tcp/127.0.0.1/24100")
    assert service.process.wait(20) == 1
    assert "--allow-remote" in service.output
