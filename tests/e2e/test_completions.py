"""Completion, by the Tab key in real shells."""

import shlex

import pexpect
import pytest

from harness.needs import require_for
from harness.programs import powershell
from harness.waiting import eventually
from harness.workspaces import user_profiles

START = {
    "bash": ("bash --norc --noprofile", "source <(credkeep completions bash)"),
    "zsh": ("zsh -f", "autoload -U compinit; compinit -uD; source <(credkeep completions zsh)"),
    "fish": ("fish --no-config", "credkeep completions fish | source"),
}
# What is typed before Tab, and the arguments that the command then gets.
CASES = {
    "chec": "check",
    "use stag": "use staging",
    "exec profile:stag": "exec profile:staging",
    "login team": "login 'team one'",
    "explain odd": "explain 'odd$(touch${IFS}ran)'",
    "env staging --reg": "env staging --region",
    "env --region ca-w": "env --region ca-west-1",
    "env --region=ca-w": "env --region=ca-west-1",
    "check --region us-east-1 stag": "check --region us-east-1 staging",
    "regions --partition aws-us": "regions --partition aws-us-gov",
    "env --format pow": "env --format powershell",
    "exec staging -- cat ./note": "exec staging -- cat ./notes.txt",
}


@pytest.fixture(autouse=True)
def profiles(home, aws):
    profiles = user_profiles(aws, "staging", '"team one"', "odd$(touch${IFS}ran)")
    home.write_config(profiles | {"profile stagnant": {"role_arn": "none"}})
    home.write("notes.txt", "")


class Shell:
    """An interactive shell whose `credkeep` completes for real, and only records other commands."""

    def __init__(self, home, name):
        self._typed = home.write("typed", "")
        self._lines = 0
        stand_in = f"""
            case $1 in complete | completions) PATH=${{PATH#*:}} exec credkeep "$@" ;; esac
            echo "$(printf '%s\\t' "$@")" >> {self._typed}
        """
        path = f"{home.write_script('bin/credkeep', stand_in).parent}:{home.env['PATH']}"
        # With this folder in place, fish does not index the manual pages in the background.
        (home.path / ".local/share/fish/generated_completions").mkdir(parents=True)
        command, setup = START[name]
        require_for(command.split())
        env = home.environment({"PATH": path, "TERM": "dumb", "LANG": "C.UTF-8"})
        self._terminal = pexpect.spawn(command, env=env, cwd=home.path, dimensions=(24, 200))
        home.cleanup.callback(self._terminal.close, force=True)
        self._terminal.sendline(setup)
        self.enter("ready")

    def enter(self, keys):
        self._terminal.expect(r"[$#%>] ")
        self._terminal.sendline(f"credkeep {keys}")
        self._lines += 1

        def recorded():
            self._terminal.expect([pexpect.TIMEOUT], timeout=0.01)
            return self._typed.read_text().splitlines()[self._lines - 1 :]

        return eventually(recorded, 30)[0].split("\t")[:-1]


@pytest.mark.parametrize("name", START)
def test_tab_completes_commands_ids_and_regions(credkeep, aws, home, name):
    shell = Shell(home, name)
    completed = {typed: shell.enter(f"{typed}\t") for typed in CASES}
    assert completed == {typed: shlex.split(line) for typed, line in CASES.items()}
    assert not (home.path / "ran").exists()
    assert credkeep.status() is None and aws.sts.calls() == []


def test_a_running_daemon_supplies_the_callers_ids(credkeep, aws, home):
    credkeep.serve()
    home.env |= aws.iam.add_user("alice").variables
    assert Shell(home, "bash").enter("use env:\t") == ["use", "env:default"]


def test_powershell_completes_too(home):
    cases = {
        "chec": "check",
        "exec profile:stag": "profile:staging",
        "login team": "'team one'",
        "explain odd": "'odd$(touch${IFS}ran)'",
        "env staging --region ca-w": "ca-west-1",
        "completions ": "bash",
    }
    script = "credkeep completions powershell | Out-String | Invoke-Expression\n" + "".join(
        f"(TabExpansion2 'credkeep {typed}').CompletionMatches[0].CompletionText\n"
        for typed in cases
    )
    assert powershell(home, script).splitlines() == list(cases.values())
