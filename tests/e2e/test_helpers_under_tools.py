"""A tool's many children share one run of a helper, and take turns on the terminal."""

import json
import shutil

import pexpect
import pytest

from harness.needs import refuse, require_programs
from harness.paths import INSTALLED, PYTHON, SYSTEM_PATH
from harness.profiles import KeyProgram, role
from harness.programs import Programs
from harness.sign_in import exit_code
from harness.times import HOUR

GET = "credkeep process helped"
# It notes when it starts and ends, and gives the answer as its key.
ASK = """
    echo "start $1" >>~/turns; printf "Password for $1: " >&2; read word; echo "end $1" >>~/turns
    printf '{"Version":1,"AccessKeyId":"KEY-%s","SecretAccessKey":"s"}' "$word"
"""


@pytest.fixture
def helper(home, aws):
    helper = KeyProgram(home, aws.keys.issue(aws.iam.add_user("alice").identity, HOUR))
    home.write_config({"profile helped": helper.profile})
    return helper


def test_terraforms_providers_share_one_run(home, aws, helper):
    programs = Programs(home, aws)
    plan = programs.terraform_provider(profile="helped")
    second = {
        "provider": {"aws": {"alias": "second", "region": "us-east-1", "profile": "helped"}},
        "data": {"aws_caller_identity": {"second": {"provider": "aws.second"}}},
    }
    home.write("provider/second.tf.json", json.dumps(second))
    programs.run(plan, "helped")
    assert (programs.signers(), helper.runs) == ({"alice"}, 1)


def test_makes_recipes_share_one_run(credkeep, home, helper):
    if not shutil.which("make", path=SYSTEM_PATH):
        refuse("make is not installed")
    home.write("Makefile", f"all: a b\n\t$(MAKE) a\na b:\n\t{GET}\n\t{GET} | cat\n".encode())
    credkeep.run(*GET.split()[1:])
    assert exit_code(credkeep.program_on_terminal("make", "-j2", env={"TERM": "dumb"})) == 0
    assert helper.runs == 1


@pytest.mark.parametrize("name", ["COLOR", "NODE"])
def test_a_name_that_npm_uses_still_picks_an_identity(name, credkeep, home):
    keys = f'{{"Version":1,"AccessKeyId":"\'${name}\'","SecretAccessKey":"s"}}'
    script = home.write_script("pick", f"echo '{keys}'")
    home.write_config({"profile picked": {"credential_process": script}})
    for value in "blue", "green":
        assert credkeep.json("process", "picked", env={name: value})["AccessKeyId"] == value


def test_npms_scripts_share_one_run_until_a_person_sets_something(credkeep, home, helper):
    require_programs("node")
    scripts = {"preall": GET, "all": "npm run --silent one --workspaces"}
    root = {"name": "root", "workspaces": ["a", "b"], "scripts": scripts}
    home.write("app/package.json", json.dumps(root))
    for name in "ab":
        package = {"name": name, "version": "1.0.0", "scripts": {"one": f"{GET} # {name}"}}
        home.write(f"app/{name}/package.json", json.dumps(package))
    home.write("app/.npmrc", "update-notifier=false\noffline=true\n")
    home.env |= {"npm_config_update_notifier": "false", "npm_config_offline": "true"}
    app = home.path / "app"

    assert home.run("npm", "run", "all", cwd=app).stdout.count("AccessKeyId") == 3
    assert helper.runs == 1
    home.run("npm", "run", "preall", cwd=app, env={"npm_config_stage": "prod"})
    assert helper.runs == 2


def test_pytests_tests_and_workers_share_one_run(home, helper):
    tests = """
        import boto3, pytest
        @pytest.mark.parametrize("number", range(4))
        def test_it(number):
            assert boto3.Session(profile_name="via").get_credentials().access_key
    """
    home.write("test_it.py", tests)
    home.write_config(
        {"profile helped": helper.profile, "profile via": {"credential_process": GET}}
    )
    home.run(INSTALLED / "venv/bin/pytest", "-n2", "test_it.py", timeout=90)
    assert helper.runs == 1


def test_each_project_keeps_its_own_helper_of_one_name(credkeep, home, aws):
    home.write_config({"profile helped": {"credential_process": "keys"}})
    for name in "first", "second":
        own = KeyProgram(home, aws.iam.add_user(name), f"{name}/node_modules/.bin/keys")
        env = {"PATH": f"{own.path.parent}:{home.env['PATH']}"}
        assert aws.whose(credkeep.json("process", "helped", env=env)["AccessKeyId"]) == [name]


@pytest.mark.parametrize("named_in", ["line", "settings"])
def test_a_variable_that_is_named_counts_for_running_programs_too(credkeep, home, aws, named_in):
    line = "printenv PYTEST_XDIST_WORKER"
    if named_in == "settings":
        line = home.write_script("token", line)
        home.write_settings({"id web": {"helper_variables": "PYTEST_XDIST_WORKER"}})
    home.write_config({"profile web": role(aws, "web", None, web_identity_token_process=line)})
    workers = ["first", "second"]
    endpoints = [credkeep.endpoint("web", env={"PYTEST_XDIST_WORKER": it}) for it in workers]
    assert [aws.whose(it.key_id())[0] for it in endpoints] == workers


@pytest.fixture
def asking(home):
    """Writes the config file, with profiles a, b and c that each ask for a password."""
    ask = home.write_script("ask", ASK)

    def write(**others):
        lines = {name: f"{ask} {name}" for name in "abc"} | others
        home.write_config({f"profile {n}": {"credential_process": it} for n, it in lines.items()})

    write()
    return write


def answer_next(terminal):
    terminal.expect(r"Password for (\w): ")
    name = terminal.match[1]
    assert terminal.expect([pexpect.TIMEOUT, "Password"], timeout=0.3) == 0
    terminal.sendline(name)


def test_helpers_on_one_terminal_ask_in_turn(credkeep, home, asking):
    script = (
        "import subprocess as s, sys;"
        "all = [s.Popen(['credkeep', 'process', n], stdout=open(n + '.json', 'w')) for n in 'abc'];"
        "sys.exit(any([it.wait() for it in all]))"
    )
    terminal = credkeep.program_on_terminal(PYTHON, "-c", script)
    for _ in "abc":
        answer_next(terminal)
    assert exit_code(terminal) == 0
    assert (home.path / "turns").read_text().split()[::2] == ["start", "end"] * 3
    assert all(f"KEY-{name}" in (home.path / f"{name}.json").read_text() for name in "abc")


@pytest.mark.parametrize("clears", ["", "env -u CREDKEEP_RESOLVING"])
def test_a_helper_may_wait_for_one_whose_turn_has_not_come(credkeep, home, asking, clears):
    # The outer helper has the turn when `a` is asked for, and only then asks for `a` itself.
    outer = f"touch ~/started; until [ -e ~/go ]; do sleep 0.1; done; {clears} credkeep process a"
    asking(outer=home.write_script("outer", outer))
    line = """
        credkeep process outer & until [ -e started ]; do sleep 0.1; done
        (sleep 0.5; touch go) & credkeep process a; wait
    """
    terminal = credkeep.program_on_terminal("sh", "-c", line)
    answer_next(terminal)
    assert exit_code(terminal) == 0 and terminal.before.count("KEY-a") == 2


def test_a_suspended_prompt_holds_up_no_other(credkeep, asking):
    terminal = credkeep.program_on_terminal("bash", "--norc", "-i")
    terminal.sendline("credkeep process a")
    terminal.expect_exact("Password for a: ")
    terminal.sendcontrol("z")
    terminal.expect_exact("Stopped")
    terminal.sendline("credkeep process b")
    answer_next(terminal)
    terminal.expect_exact("KEY-b")
    terminal.sendline("fg")
    terminal.sendline("a")
    terminal.expect_exact("KEY-a")
