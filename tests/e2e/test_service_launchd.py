"""What credkeep asks of launchd, against a stand-in `launchctl` that runs the real agent."""

import os
import shutil

import pytest

from harness.paths import BINARY, PYTHON, ROOT
from harness.processes import is_running
from harness.two_roles import write_two_roles


@pytest.fixture(autouse=True)
def launchd(home, aws):
    write_two_roles(home, aws)
    folder = home.path / "launchd"
    script = ROOT / "tests/fakes/launchctl.py"
    home.write_script(folder / "launchctl", f'exec "{PYTHON}" -I "{script}" {folder} "$@"')
    (folder / "desktop").touch()
    home.env |= {"CREDKEEP_TEST_LAUNCHD": "1", "PATH": f"{folder}{os.pathsep}{home.env['PATH']}"}
    return folder


@pytest.fixture
def plist(home):
    return home.path / "Library/LaunchAgents/credkeep.plist"


@pytest.fixture
def started(credkeep):
    """How the daemon was started that answers a command."""

    def started():
        credkeep.run("process", "dev")
        return credkeep.status()["started"]

    return started


def test_installing_again_waits_until_the_old_job_has_gone(credkeep, started, aws):
    endpoint = credkeep.endpoint("dev")
    for _ in range(2):
        before = credkeep.status()["pid"]
        credkeep.run("service", "install")
        assert started() == "service"
        assert credkeep.status()["pid"] != before
        assert aws.whose(endpoint.key_id()) == ["alice", "dev"]


def test_install_switches_a_disabled_job_on(credkeep, started, launchd):
    (launchd / "disabled").touch()
    credkeep.run("service", "install")
    assert started() == "service"


@pytest.mark.parametrize("is_loaded", [True, False])
def test_a_command_starts_the_job(is_loaded, credkeep, started, launchd):
    credkeep.run("service", "install")
    started()
    credkeep.run("stop")
    if not is_loaded:
        (launchd / "loaded").unlink()
    assert started() == "service"


def test_over_ssh_the_agent_waits_for_the_desktop(credkeep, started, launchd, plist):
    (launchd / "desktop").unlink()
    daemon = credkeep.serve()
    assert "next login" in credkeep.run("service", "install").stderr
    assert (plist.exists(), credkeep.status()["pid"]) == (True, daemon.pid)
    credkeep.run("stop")
    assert "logged in at the desktop" in credkeep.run("process", "dev").stderr
    assert started() == "on_demand"

    credkeep.run("stop")
    (launchd / "desktop").touch()
    assert started() == "service"


def test_a_job_that_cannot_run_gives_way_to_a_daemon_on_demand(credkeep, home, started, launchd):
    copy = shutil.copy(BINARY, home.path / "copy")
    home.run(copy, "service", "install")
    started()
    credkeep.run("stop")
    os.remove(copy)
    (launchd / "calls").write_text("")
    assert "the service did not start" in credkeep.run("process", "dev").stderr
    assert credkeep.status()["started"] == "on_demand"
    assert (launchd / "calls").read_text().count("kickstart") <= 4


def test_why_a_start_failed_is_in_the_log_and_in_the_error(credkeep, home, started):
    credkeep.run("service", "install")
    started()
    credkeep.run("stop")
    home.write(home.state / "grants.json", "{")
    assert "grants.json" in credkeep.fails("process", "dev")
    assert "grants.json" in (home.state / "daemon.log").read_text()


@pytest.mark.parametrize("at_desktop", [True, False])
def test_uninstall_ends_the_job_and_removes_the_plist(
    at_desktop, credkeep, started, launchd, plist
):
    if not at_desktop:
        (launchd / "desktop").unlink()
    credkeep.run("service", "install")
    started()
    pid = credkeep.status()["pid"]
    assert credkeep.run("service", "uninstall").stderr == ""
    assert (plist.exists(), is_running(pid)) == (False, not at_desktop)
    assert started() == "on_demand"
