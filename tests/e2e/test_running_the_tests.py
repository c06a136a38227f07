"""What tests/run and the harness ask, install and skip on a machine that lacks things."""

import shutil

import pexpect
import pytest

from harness import needs
from harness.paths import ROOT

REAL = ["bash", "cat", "cksum", "cut", "dirname", "env", "head", "mkdir", "rm", "touch", "ln"]
# It makes a venv whose pip and pytest do nothing, with the wheel that pip would have downloaded.
PYTHON = """
    [ "$1" = -m ] || exit 0
    mkdir -p "$4/bin" && touch "$4/ansible-1.whl"
    ln -s "$HOME/bin/pip" "$HOME/bin/pytest" "$4/bin"
"""
INSTALL = "apt-get install -y -qq --no-install-recommends fish zsh"


class Machine:
    """A copy of the scripts, with stand-ins on the PATH: a user's Debian without fish and zsh."""

    def __init__(self, home):
        self._home = home
        self._calls = home.write("calls", "")
        self.bin = home.path / "bin"
        self.env = {"PATH": self.bin}
        for name in ["cargo", "apt-get", "pip", "pytest"]:
            self.stand_in(name)
        self.stand_in("sudo", 'exec "$@"')
        self.stand_in("id", "echo 1000")
        self.stand_in("uname", "echo Linux")
        self.stand_in("dpkg-query", "case $4 in fish | zsh) exit 1 ;; esac; echo installed")
        self.stand_in("python3", PYTHON)
        for name in REAL:
            (self.bin / name).symlink_to(shutil.which(name))
        self.script = home.path / "copy/tests/run"
        unused = shutil.ignore_patterns("node_modules")
        shutil.copytree(ROOT / "tests/clients", self.script.with_name("clients"), ignore=unused)
        for name in ["run", "install"]:
            shutil.copy(ROOT / "tests" / name, self.script.parent)

    def stand_in(self, name, body=""):
        self._home.write_script(self.bin / name, f'echo "{name} $*" >>{self._calls}\n{body}')

    def calls(self, *programs):
        lines = self._calls.read_text().splitlines()
        return [line.strip() for line in lines if line.split()[0] in programs]

    def run(self, *arguments, **options):
        return self._home.run(self.script, *arguments, env=self.env, **options)


@pytest.fixture
def machine(home):
    return Machine(home)


@pytest.mark.parametrize(("answer", "agrees"), [("y", True), ("n", False), ("", False)])
def test_a_user_is_asked_before_sudo(answer, agrees, machine, credkeep):
    terminal = credkeep.program_on_terminal(machine.script, env=machine.env)
    terminal.expect(r"apt-get install --no-install-recommends fish zsh\s+Install them\? \[y/N\]")
    assert machine.calls("cargo", "sudo", "apt-get") == ["cargo test --locked --"]

    terminal.sendline(answer)
    terminal.expect(pexpect.EOF)

    assert bool(machine.calls("sudo")) == agrees
    assert machine.calls("apt-get") == (["apt-get update -qq", INSTALL] if agrees else [])
    assert machine.calls("pytest")


def test_with_no_terminal_the_packages_are_only_listed(machine):
    said = machine.run(input="y\n").stderr
    assert "sudo apt-get install --no-install-recommends fish zsh" in said
    assert machine.calls("sudo", "apt-get") == []
    assert machine.calls("pytest")


def test_root_is_not_asked(machine):
    machine.stand_in("id", "echo 0")
    machine.run()
    assert machine.calls("sudo", "apt-get") == ["apt-get update -qq", INSTALL]


def test_ci_is_not_asked_and_fails_on_what_is_missing(machine):
    machine.env["CI"] = "1"
    result = machine.run(check=False)
    assert machine.calls("sudo")[-1].endswith(INSTALL)
    assert result.returncode == 1
    assert "error: the JavaScript clients need Node.js" in result.stderr
    assert machine.calls("pytest") == []


@pytest.mark.parametrize("arguments", [[], ["--slow"]])
def test_each_missing_tool_gets_a_line_and_the_rest_runs(arguments, machine):
    (machine.bin / "apt-get").unlink()
    skips = [it for it in machine.run(*arguments).stderr.splitlines() if it.endswith("skipped")]
    for missing in ["fish", "npm", "needs go", "micromamba", "JDK", "history"]:
        assert any(missing in line for line in skips), missing
    assert machine.calls("pytest")


def test_a_failure_of_apt_is_a_skip(machine):
    machine.stand_in("id", "echo 0")
    machine.stand_in("apt-get", "exit 100")
    assert "apt-get did not install what some tests need: fish zsh" in machine.run().stderr
    assert machine.calls("pytest")


@pytest.mark.parametrize(
    ("program", "body", "why"),
    [("uname", "echo Darwin", "need Linux"), ("python3", "exit 1", "need Python 3.11")],
)
def test_the_rust_tests_run_where_no_others_can(program, body, why, machine):
    machine.stand_in("id", "echo 0")
    machine.stand_in(program, body)
    assert f"end-to-end tests {why}" in machine.run().stderr
    assert machine.calls("cargo", "apt-get", "pip", "pytest") == ["cargo test --locked --"]


def test_a_failed_rust_test_ends_the_run(machine):
    machine.stand_in("cargo", "exit 101")
    assert machine.run(check=False).returncode == 101
    assert machine.calls("pip", "pytest") == []


@pytest.mark.parametrize(("ci", "outcome"), [("", pytest.skip), ("1", pytest.fail)])
@pytest.mark.parametrize(
    ("command", "why"),
    [
        (["fish", "-c", "true"], "fish is not installed"),
        (["env", "--", "zsh"], "zsh is not installed"),
        (["{}/released/0.2/credkeep"], "released is not installed.*history"),
        (["sh", "-c", "{}/tools/bin/aws-sso-util --help"], "tools is not installed"),
    ],
)
def test_a_missing_program_is_a_skip_and_under_ci_a_failure(
    command, why, ci, outcome, home, monkeypatch
):
    monkeypatch.setenv("CI", ci)
    monkeypatch.setattr(needs, "INSTALLED", home.path)
    monkeypatch.setattr(needs, "SYSTEM_PATH", str(home.path))
    for launch in [lambda words: home.run(*words), home.start]:
        # Both are caught, since a skip that got out would pass for this test's own.
        with pytest.raises((pytest.skip.Exception, pytest.fail.Exception), match=why) as caught:
            launch([word.format(home.path) for word in command])
        assert caught.type is outcome.Exception
