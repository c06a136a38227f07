"""Starting and stopping: one daemon, one kept port, private files."""

import json
import os
import shutil
import signal
import socket
import stat
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from urllib.parse import urlsplit

import pytest

from harness.processes import is_running
from harness.profiles import write_chain
from harness.waiting import eventually


@pytest.fixture(autouse=True)
def alice(home, aws):
    return write_chain(home, aws)


def port_of(endpoint):
    return urlsplit(endpoint.url).port


def free_port():
    with socket.create_server(("127.0.0.1", 0)) as listener:
        return listener.getsockname()[1]


@pytest.mark.parametrize("before", ["nothing", "a killed daemon"])
def test_commands_that_start_at_once_end_with_one_daemon(credkeep, aws, before):
    starts = 1
    if before == "a killed daemon":
        credkeep.run("process", "base")
        credkeep.kill()
        starts = 2
    with ThreadPoolExecutor(8) as pool:
        endpoints = list(pool.map(credkeep.endpoint, ["dev"] * 8))
    assert len({endpoint.key_id() for endpoint in endpoints}) == 1
    assert len(aws.sts.calls()) == 2
    assert credkeep.log().count("is serving") == starts


def test_a_second_serve_is_refused_and_harms_nothing(credkeep):
    first = credkeep.serve()
    error = credkeep.fails("serve")
    assert "already running" in error and "credkeep stop" in error
    assert credkeep.status()["pid"] == first.pid


def test_port_and_tokens_outlive_a_stop_and_a_kill(credkeep, aws):
    endpoint = credkeep.endpoint("dev")
    for end in (lambda: credkeep.run("stop"), credkeep.kill):
        end()
        assert credkeep.status() is None
        credkeep.run("process", "base")
        assert aws.whose(endpoint.key_id()) == ["alice", "hub", "dev"]


def test_the_first_port_is_outside_the_ephemeral_range(credkeep):
    limits = Path("/proc/sys/net/ipv4/ip_local_port_range")
    low, high = map(int, limits.read_text().split()) if limits.exists() else (49152, 65535)
    port = port_of(credkeep.endpoint("base"))
    assert port >= 1024 and not low <= port <= high


@pytest.mark.parametrize("debris", ["a file for a socket", "a garbled lock", "no runtime folder"])
def test_what_a_dead_daemon_left_mends_itself(credkeep, home, debris):
    endpoint = credkeep.endpoint("base")
    credkeep.kill()
    [control] = home.credkeep_home.rglob("*.sock")
    [lock] = home.credkeep_home.rglob("daemon.lock")
    if debris == "a file for a socket":
        home.replace(control, "no socket")
    elif debris == "a garbled lock":
        lock.write_bytes(b"\xff\x00" * 200)
    else:
        control.parent.rename(home.path / "cleaned-away")
    assert credkeep.fetch("base")["AccessKeyId"] == endpoint.key_id()


def test_a_socket_deleted_under_a_running_daemon_mends_itself(credkeep, home, alice):
    credkeep.serve()
    [control] = home.credkeep_home.rglob("*.sock")
    control.unlink()
    assert credkeep.fetch("base")["AccessKeyId"] == alice.id


def test_a_daemon_whose_files_are_deleted_stops_and_writes_no_token_back(credkeep, home):
    daemon = credkeep.serve()
    credkeep.fetch("base")
    # The audit log may gain a line meanwhile, which keeps its folder.
    shutil.rmtree(home.credkeep_home, ignore_errors=True)
    assert daemon.process.wait(10) == 0
    assert not (home.state / "grants.json").exists()


def test_a_taken_port_is_a_clear_error_and_no_token_is_handed_out(credkeep, home):
    endpoint = credkeep.endpoint("dev")
    credkeep.run("stop")
    with socket.create_server(("127.0.0.1", port_of(endpoint))):
        for command in (["env", "dev"], ["exec", "dev", "--", "env"], ["serve"]):
            result = credkeep.run(*command, check=False)
            assert result.returncode != 0 and result.stdout == ""
            assert f"{port_of(endpoint)} is taken" in result.stderr and "port =" in result.stderr
        assert credkeep.status() is None
    assert credkeep.endpoint("dev") == endpoint


def test_the_port_setting_moves_the_endpoint(credkeep, home):
    credkeep.endpoint("base")
    credkeep.run("stop")
    port = free_port()
    home.write_settings(f"port = {port}")
    endpoint = credkeep.endpoint("base")
    assert (port_of(endpoint), endpoint.get().status) == (port, 200)


def test_listen_sets_the_port_for_later_starts_too(credkeep):
    port = free_port()
    credkeep.serve("--listen", f"127.0.0.1:{port}")
    endpoint = credkeep.endpoint("base")
    assert (port_of(endpoint), endpoint.get().status) == (port, 200)
    credkeep.run("stop")
    assert port_of(credkeep.endpoint("base")) == port


@pytest.mark.parametrize("how", ["stop", signal.SIGTERM, signal.SIGINT])
def test_a_clean_end_frees_the_port_and_the_socket(credkeep, home, how):
    daemon = credkeep.serve()
    port = port_of(credkeep.endpoint("base"))
    if how == "stop":
        credkeep.run("stop")
    else:
        daemon.process.send_signal(how)
    assert daemon.process.wait(10) == 0
    assert not list(home.credkeep_home.rglob("*.sock"))
    socket.create_server(("127.0.0.1", port)).close()


def test_stop_lets_a_request_in_flight_finish(credkeep, aws, clock):
    endpoint = credkeep.endpoint("hub")
    pid = credkeep.status()["pid"]
    hang = aws.sts.inject("hang")
    clock.advance(3 * 3600)
    with ThreadPoolExecutor(2) as pool:
        asking = pool.submit(endpoint.key_id)
        eventually(lambda: hang.hits)
        stopping = pool.submit(credkeep.run, "stop")
        eventually(lambda: credkeep.status() is None)
        hang.release()
        assert aws.whose(asking.result()) == ["alice", "hub"]
        stopping.result()
    eventually(lambda: not is_running(pid))


def test_a_daemon_started_on_demand_holds_nothing_of_its_starter(credkeep, home):
    """A pipe that it kept open would hang `$(…)`, make or a CI step."""
    result = home.run("sh", "-c", 'echo "$(credkeep process base 7>&1 2>&1)"', timeout=10)
    assert json.loads(result.stdout)["Version"] == 1
    assert credkeep.status()


def test_folders_and_files_are_private_whatever_the_umask(credkeep, home):
    home.run("sh", "-c", "umask 0; credkeep env dev")
    paths = [home.credkeep_home, *home.credkeep_home.rglob("*")]
    modes = {(path.is_dir(), stat.S_IMODE(path.stat().st_mode)) for path in paths}
    assert modes == {(True, 0o700), (False, 0o600), (False, 0o400)}


def test_credkeep_home_holds_every_file(credkeep, home):
    before = set(home.path.iterdir())
    credkeep.fetch("dev", env={"XDG_STATE_HOME": home.path / "xdg"})
    assert set(home.path.iterdir()) - before == {home.credkeep_home}


@pytest.mark.parametrize("xdg", [True, False])
def test_without_credkeep_home_the_files_follow_xdg(credkeep, home, xdg):
    config, state, runtime = ("c", "s", "r") if xdg else (".config", ".local/state", ".local/state")
    home.env["CREDKEEP_HOME"] = None
    if xdg:
        (home.path / runtime).mkdir(0o700)
        names = {"XDG_CONFIG_HOME": config, "XDG_STATE_HOME": state, "XDG_RUNTIME_DIR": runtime}
        home.env |= {name: home.path / folder for name, folder in names.items()}
    credkeep.fetch("base")
    status = credkeep.status()
    assert status["settings_file"] == str(home.path / config / "credkeep/config")
    assert Path(status["log"]).is_relative_to(home.path / state / "credkeep")
    assert list((home.path / runtime / "credkeep").rglob("*.sock"))


def test_a_home_too_long_for_a_socket_address_works(credkeep, home):
    home.env["CREDKEEP_HOME"] = home.path / ("deep" * 40)
    assert credkeep.fetch("dev")["Token"]


def test_state_from_a_newer_version_is_refused_and_left_alone(credkeep, home):
    credkeep.endpoint("base")
    credkeep.run("stop")
    stored = list((home.credkeep_home / "state").glob("*.json"))
    assert stored
    for path in stored:
        original = path.read_text()
        assert json.loads(original)["version"] >= 1
        newer = json.dumps(json.loads(original) | {"version": 999})
        path.write_text(newer)
        assert path.name in credkeep.fails("env", "base")
        assert path.read_text() == newer
        path.write_text(original)


def test_a_suspended_daemon_is_not_replaced(credkeep):
    daemon = credkeep.serve()
    os.kill(daemon.pid, signal.SIGSTOP)
    try:
        assert "already running" in credkeep.fails("serve")
    finally:
        os.kill(daemon.pid, signal.SIGCONT)
    assert credkeep.status()["pid"] == daemon.pid
