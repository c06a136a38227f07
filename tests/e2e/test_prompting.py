"""Helpers and MFA prompts that need a person, on a real pseudo-terminal."""

import json
import signal
from concurrent.futures import ThreadPoolExecutor

import pexpect
import pytest

from harness.paths import PYTHON
from harness.processes import is_running
from harness.profiles import give_time_to_act, role
from harness.times import HOUR, MINUTE
from harness.waiting import eventually

ASK = 'echo $$ >>~/runs; printf "Password: " >&2; read word </dev/tty || exit 1'
KEYS = """printf '{"Version":1,"AccessKeyId":"KEY-%s","SecretAccessKey":"s"}' "$word" """


@pytest.fixture
def runs(home):
    file = home.write("runs", "")
    return lambda: [int(pid) for pid in file.read_text().split()]


@pytest.fixture
def asking(home, runs):
    home.write_config(
        {"profile ask": {"credential_process": home.write_script("ask", f"{ASK}\n{KEYS}")}}
    )


@pytest.fixture
def device(home, aws):
    alice = aws.iam.add_user("alice")
    device = aws.iam.add_mfa_device(alice)
    home.write_credentials({"base": alice.profile})
    roles = {f"profile {name}": role(aws, name, mfa_serial=device.serial) for name in ("m", "n")}
    home.write_config(roles)
    return device


def answer(terminal, prompt, line):
    terminal.expect_exact(prompt)
    terminal.sendline(line)
    return ended(terminal)


def ended(terminal):
    terminal.expect(pexpect.EOF)
    terminal.close()
    assert terminal.exitstatus == 0, terminal.before
    return terminal.before


@pytest.mark.parametrize("command", ["exec ask -- true", "env ask", "process ask", "login ask"])
def test_a_helper_asks_on_the_terminal_and_its_result_is_shared(credkeep, asking, runs, command):
    assert "credkeep login profile:ask" in credkeep.fails("process", "ask")
    answer(credkeep.on_terminal(*command.split()), "Password: ", "open")
    assert credkeep.json("process", "ask")["AccessKeyId"] == "KEY-open"
    assert len(runs()) == 2


@pytest.mark.parametrize("kind", ["mfa_process", "plugin", "web_identity_token_process"])
def test_every_kind_of_helper_may_ask(credkeep, home, aws, device, runs, kind):
    listing = """[ "$1" = list ] && exec echo '{"version": 1, "entries": [{"name": "x"}]}'"""
    script = home.write_script(
        "ask", f"{listing}\n{ASK}\n" + (KEYS if kind == "plugin" else "echo $word")
    )
    home.write_settings({"plugin own": {"command": script}})
    source = (
        {"source_profile": "base", "mfa_serial": device.serial} if kind == "mfa_process" else {}
    )
    home.write_config({"profile x": role(aws, "x", None, **source, **{kind: script})})
    id = "own:x" if kind == "plugin" else "x"
    assert "AccessKeyId" in answer(
        credkeep.on_terminal("process", id), "Password: ", device.next_code()
    )
    assert len(runs()) == 1


def test_waiting_for_a_person_is_no_timeout_and_piped_data_is_left_alone(credkeep, home, asking):
    home.write_settings("process_timeout = 1s")
    terminal = credkeep.program_on_terminal("sh", "-c", "echo data | credkeep exec ask -- cat 2>&-")
    terminal.expect_exact("Password: ")
    assert terminal.expect([pexpect.TIMEOUT, pexpect.EOF], timeout=1.5) == 0
    terminal.sendline("late")
    assert ended(terminal).split()[-1] == "data"


def test_one_terminal_is_asked_and_ctrl_c_passes_the_question_on(credkeep, asking, runs):
    first = credkeep.on_terminal("process", "ask")
    first.expect_exact("Password: ")
    second = credkeep.on_terminal("process", "ask")
    assert second.expect([pexpect.TIMEOUT, "Password: "], timeout=0.5) == 0

    first.sendintr()
    first.expect(pexpect.EOF)
    first.close()

    assert first.signalstatus == signal.SIGINT
    eventually(lambda: not is_running(runs()[0]))
    assert "KEY-two" in answer(second, "Password: ", "two")


def test_a_code_is_asked_for_behind_a_pipe(credkeep, device):
    terminal = credkeep.program_on_terminal("sh", "-c", "echo data | credkeep exec m -- cat")
    assert answer(terminal, "MFA code", device.next_code()).split()[-1] == "data"


def test_an_sdk_that_runs_process_twice_at_once_gets_one_prompt(credkeep, home, aws, device):
    outer = {f"profile via-{n}": {"credential_process": f"credkeep process {n}"} for n in "mn"}
    home.write_config(home.config.read_text() + home.write("outer", outer).read_text())
    script = (
        "import boto3, concurrent.futures as f;"
        "get = lambda n: boto3.Session(profile_name=n).get_credentials().access_key;"
        "print(*f.ThreadPoolExecutor().map(get, ['via-m', 'via-n']))"
    )
    shown = answer(
        credkeep.program_on_terminal(PYTHON, "-c", script), "MFA code", device.next_code()
    )
    assert [aws.whose(key)[-1] for key in shown.split()[-2:]] == ["m", "n"]


@pytest.fixture
def dialog(home, runs):
    script = home.write_script(
        "dialog", 'echo $$ >>~/runs; echo "$CREDKEEP_MFA_SERIAL" >~/serial; cat ~/typed'
    )
    home.write_settings(f"prompt_command = {script}\nsession_duration = 15m")
    return lambda code: home.write("typed", code)


def test_prompt_command_runs_once_for_all_who_wait(credkeep, home, aws, device, dialog, runs):
    dialog(device.next_code())
    endpoints = [credkeep.granted(id) for id in "mn"] * 5
    with ThreadPoolExecutor(10) as pool:
        keys = list(pool.map(lambda it: it.key_id(), endpoints))
    assert [aws.whose(key)[-1] for key in keys] == [*"mn"] * 5
    assert len(runs()) == 1 and (home.path / "serial").read_text().strip() == device.serial


def test_prompt_command_never_runs_for_a_renewal(credkeep, clock, device, dialog, runs):
    dialog(device.next_code())
    credkeep.run("process", "m")
    clock.advance(45 * MINUTE)
    eventually(lambda: "login_due" in json.dumps(credkeep.status()["ids"]))
    clock.advance(HOUR)
    give_time_to_act(credkeep)
    assert len(runs()) == 1


def test_a_cancelled_dialog_does_not_come_straight_back(credkeep, clock, device, dialog, runs):
    endpoint = credkeep.granted("m")
    assert {endpoint.get().status for _ in range(5)} == {400} and len(runs()) == 1
    dialog(device.next_code())
    clock.advance(2 * MINUTE)
    assert endpoint.get().status == 200
