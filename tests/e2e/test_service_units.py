"""The shipped units and those that `service install` writes, read by systemd and plistlib."""

import json
import plistlib
import shutil
from pathlib import Path

import pytest

from harness.paths import BINARY, ROOT
from harness.systemd import UNITS, Systemctl, read_units
from harness.two_roles import write_two_roles

AWKWARD = {
    "spaces": "two  words ; é",
    "specifiers": "100%h %%",
    "variables": "$HOME ${PATH}",
    "quotes": """it's "a" \\n <b>&amp;]]> $HOME %h""",
    "lines": "one\nExecStart=two\tthree\\",
}


@pytest.fixture(autouse=True)
def systemctl(home):
    return Systemctl(home)


@pytest.fixture
def install(home):
    def install(binary=BINARY, **env):
        home.run(binary, "service", "install", env=env)
        return read_units(home, home.path / ".config/systemd/user")

    return install


def print_plist(home, binary=BINARY, **env):
    printed = home.run(binary, "service", "install", "--print", "--for", "launchd", env=env)
    return plistlib.loads(printed.stdout.encode())


def test_the_shipped_units_verify_and_leave_room_for_a_credential_process(home):
    for name in UNITS:
        text = (ROOT / "systemd" / name).read_text()
        home.write(f"units/{name}", text.replace("/usr/bin/credkeep", str(BINARY)))
    units = read_units(home, home.path / "units")
    assert units.command == [str(BINARY), "serve", "--service"]
    assert units.setting("ListenStream").startswith("127.0.0.1:")
    wanted = {"Type": "notify", "Restart": "on-failure", "UMask": "0077", "LimitCORE": "0"}
    wanted |= {"ProtectHome": "no", "PrivateTmp": "no", "MemoryDenyWriteExecute": "no"}
    assert {name: units.setting(name) for name in wanted} == wanted
    assert "TriggeredBy: credkeep.socket" in units.dump


def test_the_shipped_agent_starts_at_login_and_after_a_failure():
    agent = plistlib.loads((ROOT / "launchd/credkeep.plist").read_bytes())
    assert agent["ProgramArguments"][1:] == ["serve", "--service"]
    assert (agent["RunAtLoad"], agent["KeepAlive"]) == (True, {"SuccessfulExit": False})
    assert (agent["Label"], agent["Umask"]) == ("credkeep", 0o077)


@pytest.mark.parametrize("text", AWKWARD.values(), ids=AWKWARD)
def test_awkward_paths_reach_both_managers_as_they_are(text, install, home):
    folder = home.path / text
    folder.mkdir()
    binary = Path(shutil.copy(BINARY, folder / "credkeep"))
    env = {
        "PATH": f"{home.env['PATH']}:{folder}",
        "AWS_CONFIG_FILE": str(folder / "config"),
        "AWS_SHARED_CREDENTIALS_FILE": str(folder / "credentials"),
        "CREDKEEP_HOME": str(folder / "own"),
    }
    agent = print_plist(home, binary, **env)
    assert agent["ProgramArguments"] == [str(binary), "serve", "--service"]
    assert agent["StandardErrorPath"] == str(folder / "own/state/daemon.log")
    assert env.items() <= agent["EnvironmentVariables"].items()

    units = install(binary, **env)
    assert units.environment == agent["EnvironmentVariables"]
    # The dump shows `$` before systemd expands it, which the prefix `:` turns off.
    unit = (home.path / ".config/systemd/user/credkeep.service").read_text()
    assert "$" not in text or "\nExecStart=:" in unit.replace('=":', "=:")
    daemon = home.start(units.command, units.environment)
    daemon.wait_for("is serving")
    status = json.loads(home.run(BINARY, "status", "--json", env=env).stdout)
    assert (status["pid"], status["config_file"]) == (daemon.pid, env["AWS_CONFIG_FILE"])


def test_a_character_that_no_plist_holds_is_refused(credkeep):
    arguments = "service", "install", "--print", "--for", "launchd"
    assert "control character" in credkeep.fails(*arguments, env={"AWS_CONFIG_FILE": "/a\x01b"})


@pytest.mark.parametrize("init", ["systemd", "launchd"])
def test_no_secret_of_the_shell_is_written(init, credkeep):
    secrets = {
        "AWS_ACCESS_KEY_ID": "AKIAHUSHHUSHHUSH0000",
        "AWS_SECRET_ACCESS_KEY": "hush",
        "AWS_SESSION_TOKEN": "hush",
        "AWS_CONTAINER_AUTHORIZATION_TOKEN": "hush",
        "GITHUB_TOKEN": "hush",
        "HTTPS_PROXY": "http://me:hush@127.0.0.1:1",
        "http_proxy": "http://127.0.0.1:1/?key=hush",
    }
    result = credkeep.run("service", "install", "--print", "--for", init, env=secrets)
    assert "hush" not in (result.stdout + result.stderr).lower()
    assert "HTTPS_PROXY" in result.stderr


def test_print_shows_what_install_writes_and_changes_nothing(credkeep, home, systemctl):
    printed = credkeep.run("service", "install", "--print").stdout
    assert (systemctl.calls, (home.path / ".config").exists()) == ([], False)
    assert credkeep.status() is None
    credkeep.run("service", "install")
    paths = [home.path / ".config/systemd/user" / name for name in UNITS]
    assert printed == "".join(f"# {path}\n{path.read_text()}" for path in paths)


def test_the_units_follow_xdg_config_home(credkeep, home):
    credkeep.run("service", "install", env={"XDG_CONFIG_HOME": home.path / "dotfiles"})
    units = read_units(home, home.path / "dotfiles/systemd/user")
    assert units.environment["XDG_CONFIG_HOME"] == str(home.path / "dotfiles")


def test_the_service_calls_the_endpoints_that_the_shell_does(install, aws):
    assert aws.variables.items() <= install().environment.items()


@pytest.mark.parametrize(
    "name", ["AWS_CONFIG_FILE", "CREDKEEP_HOME", "AWS_CA_BUNDLE", "AWS_LOGIN_CACHE_DIRECTORY"]
)
def test_a_relative_path_is_written_whole(name, home):
    agent = print_plist(home, **{name: "relative"})
    assert agent["EnvironmentVariables"][name] == str(home.path / "relative")


def test_a_shell_under_credkeep_installs_the_users_own_files(credkeep, home, aws):
    write_two_roles(home, aws)
    credkeep.run("exec", "dev", "--", BINARY, "service", "install")
    variables = read_units(home, home.path / ".config/systemd/user").environment
    assert variables["AWS_CONFIG_FILE"] == str(home.config)
    assert variables["AWS_SHARED_CREDENTIALS_FILE"] == str(home.credentials)
    assert not any(name.startswith("AWS_CONTAINER") for name in variables)
