"""`env` and `exec`: what a program finds around it."""

import configparser
import json
import os
import re
import signal
from pathlib import Path
from urllib.parse import urlsplit

import pexpect
import pytest

from fakes.keys import ACCOUNT
from harness.endpoint import Endpoint, without_context
from harness.paths import BINARY, PYTHON
from harness.profiles import assumed, made_up_keys, role, write_chain

URI, TOKEN = "AWS_CONTAINER_CREDENTIALS_FULL_URI", "AWS_CONTAINER_AUTHORIZATION_TOKEN"
RIVALS = [
    "AWS_ACCESS_KEY_ID",
    "AWS_SECRET_ACCESS_KEY",
    "AWS_SESSION_TOKEN",
    "AWS_SECURITY_TOKEN",
    "AWS_DEFAULT_PROFILE",
    "AWS_WEB_IDENTITY_TOKEN_FILE",
    "AWS_ROLE_ARN",
    "AWS_CONTAINER_CREDENTIALS_RELATIVE_URI",
    "AWS_CREDENTIAL_FILE",
]
SHELLS = {
    "sh": ["sh", "-c", 'eval "$(credkeep env {0})"; env -0'],
    "bash": ["bash", "-euc", 'eval "$(credkeep env {0} --format sh)"; env -0'],
    "zsh": ["zsh", "-fc", 'eval "$(credkeep env {0})"; env -0'],
    "fish": ["fish", "-Nc", "credkeep env {0} --format fish | source; and env -0"],
}


@pytest.fixture(autouse=True)
def alice(home, aws):
    return write_chain(home, aws)


def printed_variables(result):
    return dict(pair.split("=", 1) for pair in result.stdout.split("\0") if pair)


def inside(credkeep, *arguments, **options):
    return printed_variables(credkeep.run("exec", *arguments, "--", "env", "-0", **options))


def test_exec_points_at_the_endpoint_and_unsets_what_would_win(credkeep, home, aws):
    home.write_config({"profile dev": role(aws, "dev", region="eu-west-3")})
    variables = inside(credkeep, "dev", env=dict.fromkeys([*RIVALS, "UNRELATED"], "set"))
    assert not set(RIVALS) & set(variables)
    assert variables["UNRELATED"] == "set"
    assert variables["AWS_REGION"] == variables["AWS_DEFAULT_REGION"] == "eu-west-3"
    assert urlsplit(variables[URI]).hostname == "127.0.0.1"
    assert assumed(aws) == ["dev"], "the first request must be warm"
    served = Endpoint(variables[URI], variables[TOKEN]).credentials()
    assert aws.whose(served["AccessKeyId"]) == ["alice", "dev"]
    assert served["SecretAccessKey"] not in json.dumps(variables)


def test_loopback_is_added_to_the_users_no_proxy(credkeep):
    variables = inside(credkeep, "dev", env={"no_proxy": ".example.test"})
    for name in ("NO_PROXY", "no_proxy"):
        assert {".example.test", "127.0.0.1"} <= set(variables[name].split(","))


@pytest.mark.parametrize(
    ("given", "wanted"),
    [
        ({}, None),
        ({"HTTPS_PROXY": "http://127.0.0.1:9"}, "127.0.0.1,localhost"),
        ({"NO_PROXY": "localhost, a.test"}, "localhost, a.test,127.0.0.1"),
        ({"no_proxy": "127.0.0.1,localhost"}, "127.0.0.1,localhost"),
    ],
)
def test_no_proxy_is_set_only_beside_a_proxy_and_has_no_host_twice(given, wanted, credkeep):
    variables = inside(credkeep, "dev", "--", "credkeep", "exec", "dev", env=given)
    assert variables.get("NO_PROXY") == variables.get("no_proxy") == wanted


def test_an_account_id_that_was_set_becomes_the_ids(credkeep, home):
    def account(id, *options, **env):
        return inside(credkeep, id, *options, env=env).get("AWS_ACCOUNT_ID")

    other = "999999999999"
    assert (account("dev"), account("dev", AWS_ACCOUNT_ID=other)) == (None, ACCOUNT)
    # The account of bare keys is not known.
    assert account("base", AWS_ACCOUNT_ID=other) == other
    assert account("base", "--keys", AWS_ACCOUNT_ID=other) is None
    undo = 'eval "$(credkeep env dev)"; eval "$(credkeep env --unset)"; echo $AWS_ACCOUNT_ID'
    assert home.run("sh", "-c", undo, env={"AWS_ACCOUNT_ID": other}).stdout == f"{other}\n"


def test_the_generated_files_hold_the_settings_and_no_credentials(credkeep, home, aws, alice):
    kept = {
        "region": "eu-west-3",
        "output": "text",
        "max_attempts": "7",
        "retry_mode": "adaptive",
        "endpoint_url": aws.sts.url,
        "s3": "\naddressing_style = path",
    }
    written = kept | {"s3": "\n  addressing_style = path", "other_tool_secret": "hush-hush"}
    home.write_config({"profile dev": role(aws, "dev", "dev", **alice.profile, **written)})
    variables = credkeep.variables("dev")
    config = configparser.ConfigParser()
    config.read(variables["AWS_CONFIG_FILE"])
    assert config.sections() == ["profile dev"] and variables["AWS_PROFILE"] == "dev"
    seen = config["profile dev"]
    assert {key: seen[key] for key in seen if not key.startswith("credkeep_was_")} == kept
    assert not {alice.id, alice.secret, "hush-hush"} & set(seen.values())
    assert variables["AWS_SHARED_CREDENTIALS_FILE"] == str(home.credentials)


def test_the_boto_file_is_hidden_only_when_it_has_keys(credkeep, home):
    home.write(".boto", {"GSUtil": {"default_project_id": "mine"}})
    assert "BOTO_CONFIG" not in credkeep.variables("dev")
    home.write(".boto", {"Credentials": made_up_keys("AKIABOTO")})
    assert Path(credkeep.variables("dev")["BOTO_CONFIG"]).read_text() == ""


@pytest.mark.parametrize("shell", SHELLS)
def test_a_shell_ends_up_with_the_variables_that_exec_sets(credkeep, home, shell):
    home.env["CREDKEEP_HOME"] = home.path / 'it\'s a $HOME `x` \\ "q" é'
    # Without a locale, fish garbles the variables that it inherits.
    home.env["LC_ALL"] = "C.UTF-8"
    rivals = dict.fromkeys(RIVALS, "set")
    *program, script = SHELLS[shell]
    variables = printed_variables(home.run(*program, script.format("dev"), env=rivals))
    wanted = credkeep.variables("dev")
    assert without_context(wanted).items() <= without_context(variables).items()
    assert wanted.items() <= inside(credkeep, "dev").items()
    assert not set(RIVALS) & set(variables)


def test_json_dotenv_and_powershell_carry_the_same_values(credkeep):
    wanted = credkeep.variables("dev")
    assert all(isinstance(value, str) for value in wanted.values())
    dotenv = credkeep.run("env", "dev", "--format", "dotenv").stdout.splitlines()
    assert dict(line.split("=", 1) for line in dotenv) == wanted
    powershell = credkeep.run("env", "dev", "--format", "powershell").stdout
    assert all(f"$env:{name} = '{value}'" in powershell for name, value in wanted.items())
    assert "Remove-Item Env:AWS_ACCESS_KEY_ID" in powershell


@pytest.mark.parametrize("format", ["json", "dotenv"])
def test_a_format_that_cannot_unset_warns_of_what_would_win(credkeep, format):
    result = credkeep.run("env", "dev", "--format", format, env={"AWS_ROLE_ARN": "other"})
    assert "AWS_ROLE_ARN" in result.stderr and not re.search(r"\bAWS_ROLE_ARN", result.stdout)


def test_unset_puts_back_what_env_replaced_even_after_a_switch(credkeep, home):
    home.env |= {"AWS_CONFIG_FILE": home.config, "AWS_REGION": "eu-west-2", "NO_PROXY": "a.test"}
    before = printed_variables(home.run("sh", "-c", "env -0"))
    steps = "".join(f'eval "$(credkeep env {word})"; ' for word in ("dev", "hub", "--unset"))
    assert printed_variables(home.run("sh", "-c", f"{steps} env -0")) == before


@pytest.mark.parametrize("shell", ["sh", "zsh", "fish"])
def test_unset_gives_back_the_users_own_keys_without_printing_them(credkeep, home, alice, shell):
    home.env |= alice.variables | {"AWS_PROFILE": "hub", "AWS_DEFAULT_PROFILE": ""}
    *program, _ = SHELLS[shell]
    step = (
        "credkeep env {} --format fish | source; "
        if shell == "fish"
        else 'eval "$(credkeep env {})"; '
    )
    steps = "".join(map(step.format, ["dev", "hub --keys", "base", "--unset"]))
    before = printed_variables(home.run(*program, "env -0"))
    assert printed_variables(home.run(*program, f"{steps} env -0")) == before
    assert alice.secret not in credkeep.run("env", "dev").stdout


@pytest.mark.parametrize("inner", [[], ["--keys"]])
@pytest.mark.parametrize("outer", [[], ["--keys"]])
@pytest.mark.parametrize(("first", "second"), [("dev", "base"), ("base", "hub")])
def test_exec_inside_exec_is_as_the_inner_one_alone(credkeep, first, second, outer, inner):
    alone = [BINARY, "exec", second, *inner, "--", "env", "-0"]
    nested = printed_variables(credkeep.run("exec", first, *outer, "--", *alone))
    assert nested == printed_variables(credkeep.run(*alone[1:]))


def test_keys_are_in_the_variables_and_said_not_to_renew(credkeep, aws):
    result = credkeep.run("exec", "dev", "--keys", "--", "env", "-0")
    variables = printed_variables(result)
    key = aws.keys.issued[variables["AWS_ACCESS_KEY_ID"]]
    assert aws.whose(key.id) == ["alice", "hub", "dev"]
    assert key.variables.items() <= variables.items() and URI not in variables
    assert variables["AWS_CREDENTIAL_EXPIRATION"] == key.document()["Expiration"]
    assert result.stderr.count("renew") == 1 and key.secret not in result.stderr


def test_long_term_keys_have_no_token_and_no_expiry(credkeep, alice):
    variables = credkeep.json("env", "base", "--keys", "--format", "json")
    assert set(variables) - set(alice.variables) == {"AWS_REGION", "AWS_DEFAULT_REGION"}
    assert alice.variables.items() <= variables.items()


def test_exec_with_no_command_opens_the_users_shell(credkeep):
    terminal = credkeep.on_terminal("exec", "dev", env={"SHELL": "/bin/bash"})
    terminal.sendline('echo "<$0 $CREDKEEP_ID>"; exit 3')
    terminal.expect_exact("</bin/bash profile:dev>")
    terminal.expect(pexpect.EOF)
    terminal.close()
    assert terminal.exitstatus == 3


def test_a_named_profile_keeps_its_region_when_none_is_exported(credkeep, home):
    regions = {"one": "eu-west-1", "two": "us-west-2"}
    home.write_config({f"profile {n}": made_up_keys(n) | {"region": r} for n, r in regions.items()})
    home.write_settings("export_region = false")
    script = (
        "import boto3; print(*(boto3.Session(profile_name=n).region_name for n in (None, 'two')))"
    )
    assert credkeep.run("exec", "one", "--", PYTHON, "-c", script).stdout == "eu-west-1 us-west-2\n"


def test_unset_starts_no_daemon_and_spares_variables_that_are_not_credkeeps(credkeep, home, aws):
    script = 'eval "$(credkeep env --unset)"; env -0'
    variables = printed_variables(home.run("sh", "-c", script, env=aws.container.variables))
    assert credkeep.status() is None
    assert aws.container.variables.items() <= variables.items()


@pytest.mark.parametrize("daemon", ["running", "stopped"])
def test_inside_its_own_shell_credkeep_still_reads_the_users_files(credkeep, home, aws, daemon):
    home.env["AWS_CONFIG_FILE"] = home.config.rename(home.path / "moved")
    stop = "credkeep stop;" if daemon == "stopped" else ""
    script = f"{stop} credkeep exec base -- credkeep process dev"
    served = credkeep.json("exec", "hub", "--", "sh", "-c", script)
    assert aws.whose(served["AccessKeyId"]) == ["alice", "hub", "dev"]
    assert credkeep.status()["config_file"] == str(home.path / "moved")


def test_a_daemon_started_in_its_own_shell_is_not_its_own_container_source(credkeep, home, aws):
    home.write_config({"profile task": role(aws, "task", None, credential_source="EcsContainer")})
    error = credkeep.fails("exec", "base", "--", "sh", "-c", "credkeep stop; credkeep process task")
    assert "container" in error
    assert not aws.sts.calls()


def test_the_region_of_an_outer_id_does_not_leak_into_an_inner_one(credkeep, home):
    regions = {"outer": "eu-west-1", "inner": "us-west-2"}
    home.write_config({f"profile {n}": made_up_keys(n) | {"region": r} for n, r in regions.items()})
    inner = [BINARY, "exec", "inner", "--", "printenv", "AWS_REGION"]
    assert credkeep.run("exec", "outer", "--", *inner).stdout == "us-west-2\n"


def test_streams_arguments_folder_and_exit_code_are_the_commands_own(credkeep, home):
    script = 'cat; printf "[%s]" "$PWD" "$@"; echo said >&2; exit 42'
    arguments = ["--help", "", "a b", "--"]
    cwd = home.config.parent
    result = credkeep.run(
        "exec", "dev", "--", "sh", "-c", script, "sh", *arguments, input="in", cwd=cwd, check=False
    )
    assert result.stdout == f"in[{cwd}][--help][][a b][--]"
    assert (result.stderr, result.returncode) == ("said\n", 42)


def test_signals_reach_the_command_itself(credkeep, home):
    child = home.start([BINARY, "exec", "dev", "--", "sh", "-c", "echo pid $$; exec sleep 60"])
    assert int(child.wait_for(r"pid (\d+)\n")[1]) == child.pid
    child.process.send_signal(signal.SIGUSR1)
    assert child.process.wait(10) == -signal.SIGUSR1


def test_the_command_does_not_inherit_an_ignored_sigpipe(credkeep):
    result = credkeep.run("exec", "dev", "--", "sh", "-c", "kill -PIPE $$", check=False)
    assert result.returncode == -signal.SIGPIPE


def test_ctrl_c_on_the_terminal_ends_the_command_and_spares_the_daemon(credkeep):
    script = "test -t 0 && test -t 1 && echo on-terminal && exec sleep 60"
    terminal = credkeep.on_terminal("exec", "dev", "--", "sh", "-c", script)
    terminal.expect("on-terminal")
    pid = credkeep.status()["pid"]
    terminal.sendintr()
    terminal.expect(pexpect.EOF)
    terminal.close()
    assert terminal.signalstatus == signal.SIGINT
    assert credkeep.status()["pid"] == pid
    assert os.getsid(pid) != terminal.pid


def test_a_command_that_cannot_run_exits_as_in_a_shell(credkeep, home):
    for command, code in (("no-such-program", 127), (home.config, 126)):
        result = credkeep.run("exec", "dev", "--", command, check=False)
        assert result.returncode == code and str(command) in result.stderr


def test_a_problem_shows_at_once_and_nothing_is_run_or_printed(credkeep, home, aws):
    aws.sts.inject("refuse")
    assert "AccessDenied" in credkeep.fails("exec", "dev", "--", "touch", "ran")
    assert not (home.path / "ran").exists()
    result = credkeep.run("env", "dev", check=False)
    assert result.returncode != 0 and result.stdout == ""
