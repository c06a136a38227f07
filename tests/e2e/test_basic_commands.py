"""`process`, `list`, `status`, `explain`, `serve --sample` and the help of each command."""

import json
import re
import signal
from pathlib import Path

import pexpect
import pytest

from harness.files import texts_of
from harness.paths import BINARY
from harness.profiles import cached, made_up_keys, role, seconds, write_chain


@pytest.fixture(autouse=True)
def alice(home, aws):
    return write_chain(home, aws)


def test_each_command_has_help_with_an_example(credkeep):
    overview = credkeep.run("--help").stdout
    for command in ("serve", "env", "exec", "process", "list", "status", "explain", "stop"):
        assert re.search(rf"^  {command} +\w", overview, re.MULTILINE)
        assert re.search(rf"(?s)Example.*credkeep {command}", credkeep.run(command, "-h").stdout)
    assert credkeep.status() is None


def test_process_prints_credential_process_json_with_a_lease(credkeep, aws, clock, alice):
    printed = credkeep.json("process", "dev")
    key = aws.keys.issued[printed["AccessKeyId"]]
    assert (printed["Version"], printed["SessionToken"]) == (1, key.token)
    long_term = credkeep.json("process", "base")
    assert seconds(long_term.pop("Expiration")) == pytest.approx(clock.now() + 1200, abs=30)
    assert long_term == {"Version": 1, **alice.document()}


@pytest.mark.parametrize("daemon", [False, True])
def test_list_leaves_invalid_ids_out_and_all_adds_them(credkeep, home, aws, daemon):
    dev = role(aws, "dev", region="eu-west-1")
    home.write_config({"profile dev": dev, "profile bad": role(aws, "bad", None)})
    if daemon:
        credkeep.serve()
    row = dict.fromkeys(["region", "problem", "account", "account_name", "role"]) | {
        "login_due": False
    }
    account = dev["role_arn"].split(":")[4]
    valid = [
        row | {"id": "profile:base"},
        row | {"id": "profile:dev", "region": "eu-west-1", "account": account, "role": "dev"},
    ]
    assert credkeep.json("list", "--json") == valid
    bad, *rest = credkeep.json("list", "--all", "--json")
    assert (bad["id"], rest) == ("profile:bad", valid)
    plain = credkeep.run("list")
    assert plain.stdout.split() == ["profile:base", "profile:dev", "eu-west-1"]
    assert "--all" in plain.stderr
    assert bad["problem"] in credkeep.run("list", "--all").stdout
    assert (credkeep.status() is not None) == daemon


def test_list_without_files_says_how_to_begin(credkeep, home):
    home.config.unlink()
    home.credentials.unlink()
    result = credkeep.run("list")
    assert result.stdout == "" and "~/.aws/config" in result.stderr
    assert credkeep.json("list", "--json") == []


def test_a_reader_that_leaves_early_causes_no_noise(credkeep, home):
    home.write_credentials({f"{'p' * 100}{n}": made_up_keys("K") for n in range(1000)})
    home.config.unlink()
    result = home.run("sh", "-c", "credkeep list | head -n 1")
    assert (len(result.stdout.splitlines()), result.stderr) == (1, "")


def test_status_and_stop_start_no_daemon(credkeep):
    assert "not running" in credkeep.run("stop").stderr
    for arguments in (["status"], ["status", "--json"]):
        result = credkeep.run(*arguments, check=False)
        assert result.returncode != 0 and result.stdout == ""
        assert "not running" in result.stderr


def test_status_shows_each_cached_id_and_its_problem(credkeep, home, aws):
    credkeep.run("env", "hub")
    assert set(cached(credkeep)) == {"profile:base", "profile:hub"}
    aws.sts.inject("refuse")
    credkeep.fails("env", "dev")
    text = credkeep.run("status").stdout
    assert re.search(r"profile:hub .*ready .*expires", text)
    assert re.search(r"profile:dev .*failed .*AccessDenied", text)


def test_explain_shows_each_step_with_file_and_line(credkeep):
    steps = re.findall(r"^  \d\. (.*)", credkeep.run("explain", "dev").stdout, re.MULTILINE)
    wanted = [r"keys.*credentials:2\)", r"role/hub.*config:2\)", r"role/dev.*config:6\)"]
    assert all(re.search(*pair) for pair in zip(wanted, steps, strict=True)), steps


def test_explain_of_an_invalid_id_fails_with_its_problem(credkeep, home, aws):
    home.write_config({"profile dev": role(aws, "dev", "bsae")})
    assert 'config:3)\n  hint: did you mean "base"?' in credkeep.fails("explain", "dev")


def test_no_report_log_or_stored_file_holds_a_resolved_secret(credkeep, home, aws):
    endpoint = credkeep.endpoint("dev")
    endpoint.credentials()
    credkeep.run("process", "hub")
    commands = ["status", "status --json", "list --all", "explain dev", "explain base"]
    shown = "".join(credkeep.run(*command.split()).stdout for command in commands) + credkeep.log()
    assert endpoint.token not in shown
    credkeep.run("stop")
    stored = "".join(texts_of(home.credkeep_home.rglob("*")).values())
    for key in aws.keys.issued.values():
        assert not any(text in shown + stored for text in (key.secret, key.token) if text)


def test_colour_is_for_a_terminal_only(credkeep):
    assert "\x1b" not in credkeep.fails("explain", "nothing")
    for variables, coloured in (({}, True), ({"NO_COLOR": "1"}, False)):
        terminal = credkeep.on_terminal("explain", "nothing", env=variables)
        terminal.expect(pexpect.EOF)
        assert ("\x1b[" in terminal.before) == coloured


def test_a_log_that_is_no_terminal_has_no_colour(credkeep):
    daemon = credkeep.serve()
    daemon.wait_for("serving on 127.0.0.1")
    assert "\x1b" not in daemon.output


def test_the_sample_prints_a_line_that_works_and_leaves_nothing(credkeep, home, aws, folder):
    own = credkeep.serve()
    sample = home.start([BINARY, "serve", "--sample"], {"TMPDIR": folder})
    line = sample.wait_for(r"(?m)^(.* process dev)\n")[1]
    assert "SAMPLE" in json.loads(home.run("sh", "-c", line).stdout)["AccessKeyId"]
    listed = home.run("sh", "-c", line.replace("process dev", "list --all")).stdout
    assert "did you mean" in listed and "profile:hub" not in listed
    temporary = Path(re.search(r"CREDKEEP_HOME=(\S+)", line)[1])
    assert temporary.is_dir()
    sample.process.send_signal(signal.SIGINT)
    assert sample.process.wait(10) == 0
    assert not temporary.exists()
    assert credkeep.status()["pid"] == own.pid
    assert not aws.sts.calls()


def test_the_samples_check_goes_to_the_users_own_endpoint(home, aws, folder):
    sample = home.start([BINARY, "serve", "--sample"], {"TMPDIR": folder})
    line = sample.wait_for(r"(?m)^(.* process dev)\n")[1].replace("process dev", "check default")
    assert "InvalidClientTokenId" in home.run("sh", "-c", line, check=False).stdout
    assert len(aws.sts.calls()) == 1
