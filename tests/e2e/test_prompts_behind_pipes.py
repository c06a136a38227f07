"""A question goes to the terminal whenever there is one, whatever the command's streams are."""

import pexpect
import pytest

from harness.paths import PYTHON
from harness.profiles import give_time_to_act, made_up_keys, role
from harness.sign_in import SESSION, Browser, exit_code, sso_profile

PASSPHRASE = "correct horse é"
BOTO3 = "import boto3; print(boto3.client('sts', 'us-east-1').get_caller_identity()['Arn'])"


def type_in(terminal, prompt, answer):
    terminal.expect(prompt)
    terminal.sendline(answer)


def test_the_passphrase_is_asked_for_behind_any_stream(credkeep, home, aws):
    alice = aws.iam.add_user("alice")
    device = aws.iam.add_mfa_device(alice)
    guarded = role(aws, "guarded", "ci", mfa_serial=device.serial)
    via = {"credential_process": "credkeep process guarded"}
    home.write_config({"profile ci": {}, "profile guarded": guarded, "profile via": via})

    def shell(line):
        return credkeep.program_on_terminal("sh", "-c", line)

    terminal = shell("credkeep add store ci 2>&1 | cat")
    answers = {"key ID": alice.id, "Secret": alice.secret, "New": PASSPHRASE, "again": PASSPHRASE}
    for prompt, answer in answers.items():
        type_in(terminal, prompt, answer)
    terminal.expect("stored store:ci")
    assert PASSPHRASE not in terminal.before

    credkeep.run("lock")
    terminal = shell("echo data | credkeep exec ci -- cat >out 2>&1")
    type_in(terminal, "Passphrase", PASSPHRASE)
    assert exit_code(terminal) == 0 and (home.path / "out").read_text() == "data\n"

    # Ctrl-C reaches the whole job, and leaves the terminal as it was.
    credkeep.run("lock")
    terminal = shell("trap 'echo interrupted' INT; credkeep process ci 2>/dev/null; stty -a")
    terminal.expect("Passphrase")
    terminal.sendintr()
    terminal.expect(r"(?s)interrupted.*intr = \^C.* echo ")

    terminal = shell(f'for _ in 1 2 3; do AWS_PROFILE=via {PYTHON} -c "{BOTO3}" & done; wait')
    type_in(terminal, "Passphrase", PASSPHRASE)
    type_in(terminal, "MFA code", device.next_code())
    terminal.expect(pexpect.EOF)
    assert terminal.before.count("assumed-role/guarded") == 3, terminal.before


@pytest.mark.parametrize(
    ("term", "prompt", "answer"), [("xterm", "Enter to pick", "two"), ("dumb", "1 to 2", "2")]
)
def test_the_picker_opens_behind_pipes_and_leaves_them_alone(term, prompt, answer, credkeep, home):
    home.write_credentials({name: made_up_keys(name.upper()) for name in ["one", "two"]})
    line = "echo data | credkeep exec -- sh -c 'cat; echo $CREDKEEP_ID' >out 2>&1"
    terminal = credkeep.program_on_terminal("sh", "-c", line, env={"TERM": term})
    type_in(terminal, prompt, answer)
    assert exit_code(terminal) == 0
    assert (home.path / "out").read_text() == "data\nprofile:two\n"


def test_a_log_of_the_output_does_not_skip_the_question_before_prod(credkeep, home):
    home.write_credentials({"prod": made_up_keys("PROD")})
    home.write_settings("[id prod]\nconfirm = true")
    each = "credkeep each prod -- touch ran 2>&1"
    terminal = credkeep.program_on_terminal("sh", "-c", f"{each} | tee log")
    type_in(terminal, "Run it as prod", "n")
    terminal.expect("nothing was done")
    assert not (home.path / "ran").exists()

    assert exit_code(credkeep.program_on_terminal("sh", "-c", f"{each} </dev/null")) == 0
    assert (home.path / "ran").exists()


@pytest.mark.parametrize("command", ["exec guarded -- true", "process guarded", "env guarded"])
def test_commands_side_by_side_ask_for_one_code(command, credkeep, home, aws, alice, device):
    home.write_credentials({"base": alice.profile})
    home.write_config({"profile guarded": role(aws, "guarded", mfa_serial=device.serial)})
    one = f"credkeep {command} >/dev/null && echo done"
    terminal = credkeep.program_on_terminal("sh", "-c", f"{one} & {one} & {one}; wait")
    terminal.expect("MFA code")
    give_time_to_act(credkeep)
    terminal.sendline(device.next_code())
    terminal.expect(pexpect.EOF)
    assert terminal.before.count("done") == 3 and "MFA" not in terminal.before


def test_a_suspended_question_holds_up_no_other(credkeep, home, aws, alice, device):
    home.write_credentials({"base": alice.profile})
    home.write_config({"profile guarded": role(aws, "guarded", mfa_serial=device.serial)})
    terminal = credkeep.program_on_terminal("bash", "--norc")
    terminal.sendline("credkeep process guarded")
    terminal.expect("MFA code")
    terminal.sendcontrol("z")
    type_in(terminal, "Stopped", "credkeep process guarded")
    type_in(terminal, "MFA code", device.next_code())
    type_in(terminal, "AccessKeyId", "kill -9 %1")


def test_a_program_in_the_background_gets_an_error_and_is_not_stopped(credkeep, home, aws, device):
    base = {"mfa_serial": device.serial} | made_up_keys("AKIABASE")
    home.write_config({"profile base": base})
    terminal = credkeep.program_on_terminal("sh", "-c", "timeout 20 credkeep process base; true")
    terminal.expect("credkeep login")


def test_no_program_undoes_a_lock_with_the_passphrase_command(credkeep, home):
    home.write_settings("store_backend = file\npassphrase_command = echo passphrase")
    credkeep.run("add", "store", "ci", input="AKIASAMPLE\nsample\n")
    credkeep.run("lock")
    terminal = credkeep.on_terminal("process", "store:ci")
    terminal.expect("credkeep unlock")
    assert exit_code(terminal) == 1


@pytest.mark.parametrize("variables", [{}, {"SSH_TTY": "/dev/pts/0"}], ids=["here", "ssh"])
def test_a_login_is_offered_and_the_piped_data_is_left_alone(credkeep, home, aws, variables):
    aws.portal.assign("Dev")
    home.write_config(SESSION | {"profile dev": sso_profile("Dev")})
    browser, line = Browser(home), "echo data | credkeep exec dev -- cat >out 2>/dev/null"
    terminal = credkeep.program_on_terminal("sh", "-c", line, env=variables)
    type_in(terminal, "needs a login", "")
    terminal.expect(r"(http://\S+)\r")
    browser.approve(terminal.match[1])
    assert exit_code(terminal) == 0 and (home.path / "out").read_text() == "data\n"
