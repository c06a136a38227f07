"""`mfa_serial`: one code opens a session that every role with that source and device shares."""

import re

import pexpect
import pytest

from harness.paths import BINARY
from harness.sign_in import SESSION, assert_waits_for_login, exit_code, sign_in_status, sso_profile
from harness.times import HOUR, MINUTE, moment
from harness.waiting import eventually

PROMPT = r"MFA code for arn:\S+: "
WRONG = "999999"


@pytest.fixture(autouse=True)
def configure(home, aws, alice, device):
    """Writes the profiles. Each keyword adds to the profile of that name."""

    def role(name):
        arn = aws.iam.add_role(name, mfa_required=True, max_duration=12 * HOUR)
        return {"role_arn": arn, "source_profile": "base", "mfa_serial": device.serial}

    def write(**changes):
        profiles = {
            "base": alice.profile,
            "admin": role("admin"),
            "audit": role("audit") | {"region": "eu-west-1"},
        }
        for name, settings in changes.items():
            profiles[name] = profiles.get(name, {}) | settings
        home.write_config(SESSION | {f"profile {name}": it for name, it in profiles.items()})

    write()
    return write


@pytest.fixture
def mfa_process(home, device):
    """A command that prints a new code on each run."""
    home.write("codes", "".join(f"{device.next_code()}\n" for _ in range(5)))
    return home.write_script("otp", 'echo >> ~/runs; sed -n "$(($(wc -l < ~/runs)))p" ~/codes')


def codes_sent(aws):
    calls = [call for call in aws.sts.calls() if "TokenCode" in call.parameters]
    return [(call.action, call.parameters["TokenCode"]) for call in calls]


def log_in(credkeep, name, device):
    code = device.next_code()
    credkeep.run("login", name, "--mfa-code", code)
    return code


def answer(terminal, code):
    terminal.expect(PROMPT)
    terminal.sendline(code)


@pytest.mark.parametrize("command", ["login admin", "env admin", "exec admin -- true"])
def test_a_terminal_is_asked_for_the_code(credkeep, aws, device, command):
    terminal, code = credkeep.on_terminal(*command.split()), device.next_code()
    answer(terminal, code)
    assert exit_code(terminal) == 0
    assert aws.whose(credkeep.fetch("admin")["AccessKeyId"]) == ["alice", "mfa-session", "admin"]
    assert codes_sent(aws) == [("GetSessionToken", code)]
    assert not re.search(rf"(?<![\w.]){code}\b", credkeep.log())


def test_eval_of_env_asks_on_the_terminal_and_captures_no_prompt(credkeep, home, device):
    line = f'eval "$({BINARY} env admin)" && echo "got $AWS_CONTAINER_CREDENTIALS_FULL_URI"'
    with pexpect.spawn("sh", ["-c", line], env=home.env, cwd=home.path, encoding="utf-8") as shell:
        answer(shell, device.next_code())
        shell.expect("got http://127.0.0.1")


def test_what_is_typed_after_the_code_reaches_the_program(credkeep, device):
    terminal = credkeep.on_terminal("exec", "admin", "--", "sh", "-c", 'read -r x; echo "<$x>"')
    answer(terminal, f"{device.next_code()}\nahead")
    terminal.expect("<ahead>")


def test_a_wrong_code_is_asked_for_again_and_never_sent_twice(credkeep, aws, device):
    terminal, code = credkeep.on_terminal("login", "admin"), device.next_code()
    for typed, complaint in [(WRONG, "refused"), (WRONG, "already used"), ("12", "six digits")]:
        answer(terminal, typed)
        terminal.expect(complaint)
    answer(terminal, f"{code[:3]} {code[3:]}")
    assert exit_code(terminal) == 0
    assert codes_sent(aws) == [("GetSessionToken", WRONG), ("GetSessionToken", code)]


@pytest.mark.parametrize("key", ["c", "d"])
def test_leaving_the_prompt_runs_nothing(credkeep, aws, home, key):
    terminal = credkeep.on_terminal("exec", "admin", "--", "touch", "ran")
    terminal.expect(PROMPT)
    terminal.sendcontrol(key)
    assert exit_code(terminal) != 0
    assert aws.sts.calls() == [] and not (home.path / "ran").exists()


def test_without_a_code_every_command_fails_at_once_and_names_the_login(credkeep, aws):
    for command in ["login admin", "env admin", "exec admin -- true", "process admin"]:
        error = credkeep.fails(*command.split(), input="123456\n")
        assert re.search("credkeep login (profile:)?admin", error) and "--mfa-code" in error
    assert aws.sts.calls() == []


@pytest.mark.parametrize("command", ["env admin --mfa-code {}", "exec admin --mfa-code {} -- true"])
def test_the_code_can_be_an_option(credkeep, aws, device, command):
    code = device.next_code()
    credkeep.run(*command.format(code).split())
    assert codes_sent(aws) == [("GetSessionToken", code)]


def test_a_wrong_code_in_an_option_fails_and_the_next_works(credkeep, aws, device):
    assert "refused" in credkeep.fails("login", "admin", "--mfa-code", WRONG)
    code = log_in(credkeep, "admin", device)
    assert [sent for _, sent in codes_sent(aws)] == [WRONG, code]


@pytest.mark.parametrize("kind", ["5xx", "reset", "throttle"])
@pytest.mark.parametrize("seconds", [HOUR, 2 * HOUR], ids=["session", "role"])
def test_a_failed_call_is_not_retried_with_its_code(
    credkeep, aws, clock, configure, device, kind, seconds
):
    configure(admin={"duration_seconds": seconds})
    aws.sts.inject(kind, times=1)
    credkeep.fails("login", "admin", "--mfa-code", device.next_code())
    clock.advance(5 * MINUTE)
    assert "credkeep login" in credkeep.fails("process", "admin")
    assert len(codes_sent(aws)) == 1


def test_one_code_renews_every_role_for_twelve_hours(credkeep, aws, clock, device):
    code = log_in(credkeep, "admin", device)
    endpoints = {name: credkeep.endpoint(name) for name in ("admin", "audit")}
    for _ in range(23):
        clock.advance(30 * MINUTE)
        for name, endpoint in endpoints.items():
            key = endpoint.key_id()
            assert aws.whose(key) == ["alice", "mfa-session", name]
            assert aws.keys.issued[key].expires > clock.now()
    assert codes_sent(aws) == [("GetSessionToken", code)]
    assert aws.sts.calls("GetSessionToken")[0].parameters["DurationSeconds"] == str(12 * HOUR)


def test_an_ended_session_is_never_a_source(credkeep, aws, home, clock, device):
    home.write_settings("session_duration = 30m\n")
    log_in(credkeep, "admin", device)
    admin = credkeep.endpoint("admin")
    held = admin.key_id()
    clock.advance(31 * MINUTE)
    assert "credkeep login" in credkeep.fails("env", "audit")
    assert admin.key_id() == held
    status = sign_in_status(credkeep, "mfa")
    assert status["login_due"] and moment(status["access_ends"]) == aws.keys.issued[held].expires
    clock.advance(30 * MINUTE)
    assert_waits_for_login(admin, "admin")
    assert len(aws.sts.calls("AssumeRole")) == 1
    log_in(credkeep, "audit", device)
    assert aws.whose(admin.key_id()) == ["alice", "mfa-session", "admin"]


def test_status_shows_what_the_session_covers_and_when_it_ends(credkeep, aws, device):
    log_in(credkeep, "admin", device)
    session = aws.keys.issued[aws.sts.calls("AssumeRole")[0].access_key_id]
    status = sign_in_status(credkeep, "mfa")
    assert (status["name"], status["login_due"]) == (device.serial, False)
    assert status["covers"] == ["profile:admin", "profile:audit"]
    assert moment(status["ends"]) == session.expires


def test_the_end_of_a_session_is_announced_once_and_a_code_renews_it_early(
    credkeep, aws, home, clock, device
):
    notices = home.write("notices", "")
    notify = home.write_script("notify", f"echo due >> {notices}")
    home.write_settings(f"session_duration = 2h\non_login_needed = {notify}\n")
    log_in(credkeep, "admin", device)
    endpoints = [credkeep.endpoint(name) for name in ("admin", "audit")]
    clock.advance(105 * MINUTE)
    eventually(notices.read_text)
    for endpoint in endpoints:
        endpoint.credentials()
    log_in(credkeep, "audit", device)
    clock.advance(90 * MINUTE)
    for endpoint in endpoints:
        endpoint.credentials()
    assert notices.read_text() == "due\n"


def test_a_code_that_is_not_needed_is_not_sent(credkeep, aws, device):
    log_in(credkeep, "admin", device)
    log_in(credkeep, "audit", device)
    assert len(codes_sent(aws)) == 1


def test_an_edit_to_a_role_needs_no_new_code(credkeep, aws, configure, device):
    log_in(credkeep, "admin", device)
    configure(admin={"role_session_name": "edited", "region": "ap-south-1"})
    assert aws.identity(credkeep.fetch("admin")["AccessKeyId"]).arn.endswith("/admin/edited")


def test_another_user_does_not_share_the_session(credkeep, aws, configure, device):
    configure(bob=aws.iam.add_user("bob").profile, audit={"source_profile": "bob"})
    log_in(credkeep, "admin", device)
    assert "credkeep login" in credkeep.fails("env", "audit")


def test_logout_drops_the_session_and_its_roles(credkeep, aws, device):
    code = log_in(credkeep, "admin", device)
    endpoints = {name: credkeep.endpoint(name) for name in ("admin", "audit")}
    credkeep.run("logout", "admin")
    for name, endpoint in endpoints.items():
        assert_waits_for_login(endpoint, name)
    assert "already used" in credkeep.fails("login", "admin", "--mfa-code", code)
    assert len(codes_sent(aws)) == 1


def test_keys_with_a_device_and_no_role_get_the_session_itself(credkeep, aws, configure, device):
    configure(base={"mfa_serial": device.serial})
    assert "credkeep login" in credkeep.fails("process", "base")
    log_in(credkeep, "base", device)
    assert aws.whose(credkeep.fetch("base")["AccessKeyId"]) == ["alice", "mfa-session"]
    assert aws.whose(credkeep.fetch("admin")["AccessKeyId"]) == ["alice", "mfa-session", "admin"]
    assert len(codes_sent(aws)) == 1


def test_a_device_on_the_source_alone_is_not_skipped(credkeep, aws, configure, device):
    plain = {"role_arn": aws.iam.add_role("plain"), "source_profile": "base"}
    configure(base={"mfa_serial": device.serial}, plain=plain)
    assert "credkeep login" in credkeep.fails("env", "plain")
    log_in(credkeep, "plain", device)
    assert aws.identity(credkeep.fetch("plain")["AccessKeyId"]).mfa


def test_a_later_hop_with_a_device_takes_a_code_of_its_own(credkeep, aws, configure, device):
    deep = {"role_arn": aws.iam.add_role("deep", mfa_required=True), "source_profile": "admin"}
    configure(deep=deep | {"mfa_serial": device.serial})
    assert "each renewal needs" in credkeep.run("explain", "deep").stdout
    terminal, codes = credkeep.on_terminal("login", "deep"), [device.next_code() for _ in range(2)]
    for code in codes:
        answer(terminal, code)
    assert exit_code(terminal) == 0
    assert aws.whose(credkeep.fetch("deep")["AccessKeyId"])[1:] == ["mfa-session", "admin", "deep"]
    assert codes_sent(aws) == [("GetSessionToken", codes[0]), ("AssumeRole", codes[1])]


@pytest.mark.parametrize("seconds", [HOUR, 2 * HOUR], ids=["session", "role"])
def test_the_named_login_mends_a_program_in_another_region(
    credkeep, clock, configure, device, seconds
):
    configure(admin={"duration_seconds": seconds})
    env = {"AWS_REGION": "eu-west-3"}
    credkeep.run("login", "admin", "--mfa-code", device.next_code(), env=env)
    program = credkeep.endpoint("admin", env=env)
    clock.advance(13 * HOUR)
    named = re.search("`credkeep (login .+?)`", program.get().json()["message"])[1]
    credkeep.run(*named.split(), "--mfa-code", device.next_code())
    program.credentials()


def test_a_long_role_sends_its_code_with_assume_role(credkeep, aws, clock, configure, device):
    configure(admin={"duration_seconds": 4 * HOUR})
    assert "each renewal needs" in credkeep.run("explain", "admin").stdout
    assert "each renewal needs" not in credkeep.run("explain", "audit").stdout
    code = log_in(credkeep, "admin", device)
    admin = credkeep.endpoint("admin")
    clock.advance(4 * HOUR - 10 * MINUTE)
    assert aws.whose(admin.key_id()) == ["alice", "admin"]
    clock.advance(11 * MINUTE)
    assert_waits_for_login(admin, "admin")
    assert codes_sent(aws) == [("AssumeRole", code)] and len(aws.sts.calls()) == 1


@pytest.mark.parametrize("source", ["keys", "process"])
def test_a_temporary_source_sends_its_code_with_assume_role(
    credkeep, aws, home, configure, alice, device, source
):
    temporary = aws.keys.issue(alice.identity, 8 * HOUR)
    document = str(temporary.document() | {"Version": 1}).replace("'", '"')
    process = {"credential_process": f"cat {home.write('keys.json', document)}"}
    settings = temporary.profile if source == "keys" else process
    configure(temporary=settings, admin={"source_profile": "temporary"})
    assert "each renewal needs" in credkeep.run("explain", "admin").stdout
    code = log_in(credkeep, "admin", device)
    assert aws.identity(credkeep.fetch("admin")["AccessKeyId"]).mfa
    assert codes_sent(aws) == [("AssumeRole", code)]
    assert [call.error for call in aws.sts.calls()] == ["AccessDenied", None]


def test_a_device_on_an_sso_profile_asks_for_no_code(credkeep, aws, home, configure, device):
    aws.portal.assign("Dev")
    aws.portal.write_cache(home.path, "corp")
    configure(dev=sso_profile("Dev") | {"mfa_serial": device.serial})
    assert aws.whose(credkeep.fetch("dev")["AccessKeyId"]) == ["sso-user", "Dev"]


@pytest.mark.parametrize("profile", ["admin", "base"])
def test_mfa_process_supplies_each_sessions_code(
    credkeep, aws, clock, configure, mfa_process, profile
):
    configure(**{profile: {"mfa_process": mfa_process}})
    admin = credkeep.endpoint("admin")
    credkeep.fetch("audit")
    assert len(codes_sent(aws)) == 1
    clock.advance(13 * HOUR)
    assert aws.whose(admin.key_id()) == ["alice", "mfa-session", "admin"]
    assert [call.error for call in aws.sts.calls("GetSessionToken")] == [None, None]


def test_listing_and_explaining_run_no_mfa_process(credkeep, home, configure, mfa_process):
    configure(base={"mfa_process": mfa_process})
    credkeep.serve()
    for command in (["list"], ["explain", "admin"], ["status"]):
        credkeep.run(*command)
    assert not (home.path / "runs").exists()


def test_a_code_that_mfa_process_repeats_is_sent_once(credkeep, aws, configure, device):
    long = {"duration_seconds": 2 * HOUR}
    configure(base={"mfa_process": f"echo {device.next_code()}"}, admin=long, audit=long)
    credkeep.fetch("admin")
    assert "already used" in credkeep.fails("env", "audit")
    assert len(codes_sent(aws)) == 1


@pytest.mark.parametrize("command", ["false", "echo locked"])
def test_a_person_can_stand_in_for_a_broken_mfa_process(credkeep, aws, configure, device, command):
    configure(admin={"mfa_process": command})
    assert "mfa_process" in credkeep.fails("env", "admin")
    code = log_in(credkeep, "admin", device)
    assert codes_sent(aws) == [("GetSessionToken", code)]


def test_after_a_wrong_code_mfa_process_is_asked_for_a_new_one(
    credkeep, aws, home, clock, configure, device, mfa_process
):
    home.write("codes", f"{device.next_code()}\n{WRONG}\n{device.next_code()}\n")
    configure(base={"mfa_process": mfa_process})
    admin = credkeep.endpoint("admin")
    clock.advance(13 * HOUR)
    admin.get()
    clock.advance(2 * MINUTE)
    assert aws.whose(eventually(admin.key_id)) == ["alice", "mfa-session", "admin"]


def test_a_role_that_refuses_costs_no_second_code(credkeep, aws, device):
    refusal = aws.sts.inject("refuse", "AssumeRole")
    assert "AccessDenied" in credkeep.fails("login", "admin", "--mfa-code", device.next_code())
    refusal.clear()
    credkeep.run("login", "admin")
    assert len(codes_sent(aws)) == 1


def test_an_mfa_process_that_stays_wrong_is_given_up(credkeep, aws, home, clock, configure):
    wrong = home.write_script("otp", "echo >> ~/runs; echo $((900000 + $(wc -l < ~/runs)))")
    configure(base={"mfa_process": wrong})
    for _ in range(8):
        assert "refused" in credkeep.fails("process", "admin")
        clock.advance(2 * MINUTE)
    assert 1 < len(codes_sent(aws)) <= 4
