"""A profile's credential_process: how it is run, what it may print, and how it can go wrong."""

import json
from concurrent.futures import ThreadPoolExecutor
from datetime import datetime, timedelta, timezone

import pytest

from harness.paths import BINARY, PYTHON
from harness.processes import is_running
from harness.profiles import (
    KeyProgram,
    cached,
    give_time_to_act,
    made_up_keys,
    role,
    seconds,
)
from harness.waiting import eventually

KEYS = {"AccessKeyId": "AKIAX", "SecretAccessKey": "hush-hush-hush-hush"}
PRINT_KEYS = f"echo '{json.dumps({'Version': 1, **KEYS})}'"
HANG_WITH_A_CHILD = "sleep 60 & echo $$ $! >draft; mv draft pids; wait"


@pytest.fixture
def tool(home):
    """Makes a script the credential_process of the profile `tool`."""

    def write(body, arguments=""):
        command = f"{home.write_script('tool', body)} {arguments}"
        home.write_config({"profile tool": {"credential_process": command}})

    return write


def hanging_pids(home):
    eventually((home.path / "pids").exists)
    return [int(word) for word in (home.path / "pids").read_text().split()]


def test_the_line_is_split_as_by_a_shell_but_no_shell_runs(credkeep, home, tool):
    tool(f'printf "[%s]" "$@" >arguments; {PRINT_KEYS}', r"""'a b' "c d" e\ f $HOME * '' |cat""")
    credkeep.fetch("tool")
    assert (home.path / "arguments").read_text() == "[a b][c d][e f][$HOME][*][][|cat]"


def test_a_program_is_found_on_path_under_home_and_in_quotes(credkeep, home):
    home.write_script("my bin/get-keys", PRINT_KEYS)
    home.env["PATH"] += f":{home.path}/my bin"
    commands = ["get-keys", r"~/my\ bin/get-keys a", f'"{home.path}/my bin/get-keys"']
    home.write_config({f"profile p{n}": {"credential_process": c} for n, c in enumerate(commands)})
    for number in range(len(commands)):
        assert credkeep.fetch(f"p{number}")["AccessKeyId"] == "AKIAX"


def test_it_has_the_callers_variables_and_no_input(credkeep, home, tool):
    tool(f'echo "$STARTED_BY:$(cat)" >seen; {PRINT_KEYS}')
    credkeep.serve(env={"STARTED_BY": "daemon"})
    credkeep.run("process", "tool", env={"STARTED_BY": "caller"}, input="typed")
    assert (home.path / "seen").read_text() == "caller:\n"


def test_optional_fields_and_any_offset_are_understood(credkeep, home, clock):
    expiry = int(clock.now()) + 900
    moment = datetime.fromtimestamp(expiry, timezone(timedelta(hours=5, minutes=30)))
    forms = [
        moment.isoformat(),
        moment.isoformat(timespec="microseconds"),
        moment.strftime("%Y-%m-%dT%H:%M:%S%z"),
        moment.astimezone(timezone(timedelta(0))).strftime("%Y-%m-%dT%H:%M:%S.000Z"),
    ]
    fields = KEYS | {"SessionToken": "token", "AccountId": "222222222222", "Unknown": [1]}
    programs = [KeyProgram(home, fields | {"Expiration": f}, f"p{n}") for n, f in enumerate(forms)]
    home.write_config({f"profile {p.path.name}": p.profile for p in programs})
    for program in programs:
        served = credkeep.fetch(program.path.name)
        assert seconds(served["Expiration"]) == expiry
        assert (served["Token"], served["AccountId"]) == ("token", "222222222222")


def test_one_command_runs_once_for_all_that_rests_on_it(credkeep, home, aws):
    program = KeyProgram(home, aws.iam.add_user("alice"))
    roles = {f"profile {name}": role(aws, name, "tool") for name in "abcd"}
    home.write_config({"profile tool": program.profile} | roles)
    with ThreadPoolExecutor(4) as pool:
        assert len({served["AccessKeyId"] for served in pool.map(credkeep.fetch, "abcd")}) == 4
    assert program.runs == 1


def test_bad_output_is_named_and_never_quoted(credkeep, home):
    good = {"Version": 1, **KEYS}
    outputs = {
        "JSON": json.dumps(good)[:-1],
        "Version": json.dumps(good | {"Version": 2}),
        "AccessKeyId": json.dumps(good | {"AccessKeyId": ""}),
        "Expiration": json.dumps(good | {"Expiration": "hush-hush"}),
        "expired": json.dumps(good | {"Expiration": "2001-01-01T00:00:00Z"}),
    }
    files = {cause: home.write(f"output-{n}", o) for n, (cause, o) in enumerate(outputs.items())}
    home.write_config(
        {f"profile {f.name}": {"credential_process": f"cat {f}"} for f in files.values()}
    )
    for cause, file in files.items():
        error = credkeep.fails("process", file.name)
        assert cause in error.splitlines()[0]
        assert "hush" not in error + credkeep.log()


def test_stderr_reaches_the_error_cut_short_and_stdout_never_does(credkeep, tool):
    noise = r"printf 'vault \033[31mis locked\n'; head -c 300000 /dev/zero | tr '\0' x"
    tool(f"{PRINT_KEYS}; ({noise}) >&2; exit 3", "--password=hush-hush")
    error = credkeep.fails("process", "tool")
    assert "is locked" in error and "3" in error
    assert len(error) < 2000 and "\x1b" not in error
    assert "hush" not in error + credkeep.log() + credkeep.run("status").stdout
    assert "hush" not in credkeep.run("explain", "tool").stdout


def test_much_stderr_does_not_spoil_a_success(credkeep, tool):
    tool(f"head -c 2000000 /dev/zero >&2; {PRINT_KEYS}")
    assert credkeep.fetch("tool")["AccessKeyId"] == "AKIAX"


def test_endless_output_is_cut_off_at_1_mebibyte(credkeep, tool):
    tool("exec yes")
    assert "1 MiB" in credkeep.fails("process", "tool")


def test_a_missing_program_is_named(credkeep, home):
    home.write_config({"profile tool": {"credential_process": "no-such-program"}})
    error = credkeep.fails("process", "tool")
    assert "no-such-program" in error and "PATH" in error


def test_a_failed_run_is_backed_off_and_then_tried_again(credkeep, home, clock, tool):
    tool(f"echo >>runs; test -e mended && {PRINT_KEYS}")
    for _ in range(10):
        credkeep.fails("process", "tool")
    assert len((home.path / "runs").read_text()) < 6
    home.write("mended", "")
    clock.advance(120)
    assert credkeep.json("process", "tool")["AccessKeyId"] == "AKIAX"


def test_one_that_hangs_is_ended_with_its_children(credkeep, home, tool):
    home.write_settings("process_timeout = 1s")
    tool(f"echo waiting for a touch >&2; trap '' TERM; {HANG_WITH_A_CHILD}")
    error = credkeep.fails("process", "tool")
    assert "waiting for a touch" in error and "process_timeout" in error
    eventually(lambda: not any(map(is_running, hanging_pids(home))))


@pytest.mark.parametrize("end", ["an edit", "stop"])
def test_one_that_is_no_longer_wanted_is_ended(credkeep, home, tool, end):
    home.write_settings("keep_warm = tool")
    tool(HANG_WITH_A_CHILD)
    credkeep.serve()
    pids = hanging_pids(home)
    if end == "stop":
        credkeep.run("stop")
    else:
        home.write_config({"profile tool": made_up_keys("AKIAX")})
    eventually(lambda: not any(map(is_running, pids)))


def test_an_agent_that_it_leaves_behind_is_neither_awaited_nor_ended(credkeep, home, tool):
    tool(f"(while test -e tool; do sleep 0.1; done) & echo $! >pids; {PRINT_KEYS}")
    assert credkeep.fetch("tool")["AccessKeyId"] == "AKIAX"
    assert is_running(*hanging_pids(home))


def test_a_stuck_process_delays_no_other_id(credkeep, home, aws):
    home.write_settings("keep_warm = stuck")
    stuck = {"credential_process": home.write_script("stuck", HANG_WITH_A_CHILD)}
    other = KeyProgram(home, aws.iam.add_user("alice"))
    home.write_config({"profile stuck": stuck, "profile other": other.profile})
    credkeep.serve()
    hanging_pids(home)
    assert credkeep.fetch("other")["AccessKeyId"]
    assert cached(credkeep)["profile:stuck"]["state"] == "resolving"


def test_many_stuck_runs_of_one_program_do_not_delay_another(credkeep, home):
    names = [f"p{number}" for number in range(40)]
    stuck = home.write_script("stuck", "exec sleep 60")
    profiles = {f"profile {name}": {"credential_process": f"{stuck} {name}"} for name in names}
    home.write_config(profiles | {"profile other": KeyProgram(home, KEYS).profile})
    home.write_settings(f"keep_warm = {', '.join(names)}")
    credkeep.serve()
    assert credkeep.fetch("other", timeout=10)["AccessKeyId"] == "AKIAX"


def test_processes_at_once_are_bounded(credkeep, home):
    names = [f"p{number}" for number in range(100)]
    scripts = {name: home.write_script(name, "echo >>started; exec sleep 60") for name in names}
    started = home.write("started", "")
    home.write_config({f"profile {n}": {"credential_process": s} for n, s in scripts.items()})
    home.write_settings(f"keep_warm = {', '.join(names)}")
    credkeep.serve()
    eventually(lambda: len(started.read_text()) > 1)
    give_time_to_act(credkeep)
    assert len(started.read_text()) <= 64


def test_it_may_ask_credkeep_for_another_id(credkeep, home, aws):
    outer = {"credential_process": "credkeep process dev"}
    home.write_credentials({"base": aws.iam.add_user("alice").profile})
    home.write_config({"profile dev": role(aws, "dev"), "profile outer": outer})
    assert aws.whose(credkeep.fetch("outer")["AccessKeyId"]) == ["alice", "dev"]


LOOPS = {
    "directly": {"a": "credkeep process a"},
    "through another": {"a": "credkeep process b", "b": "credkeep process a"},
    "through a role": {"a": "credkeep process role"},
    "through exec": {"a": "credkeep exec a -- true"},
    "by default": {"a": "env AWS_PROFILE=a credkeep process"},
    "with its variables cleared": {
        "a": f"sh -c 'env -i HOME=$HOME CREDKEEP_HOME=$CREDKEEP_HOME {BINARY} process a'"
    },
    "in a new session": {
        "a": f"{PYTHON} -c \"import subprocess as s; exit(s.call(['credkeep', 'process', 'a'],"
        ' start_new_session=True))"'
    },
}


@pytest.mark.parametrize("way", LOOPS)
def test_one_that_leads_back_to_itself_is_refused_as_a_loop(credkeep, home, aws, way):
    profiles = {f"profile {n}": {"credential_process": c} for n, c in LOOPS[way].items()}
    home.write_config(profiles | {"profile role": role(aws, "role", "a")})
    assert "loop" in credkeep.fails("process", "a", timeout=10)


def test_a_loop_entered_from_both_ends_at_once_is_refused(credkeep, home):
    meet = 'touch "at-$1"; until test -e "at-$2"; do sleep 0.01; done; credkeep process "$2"'
    script = home.write_script("meet", meet)
    pairs = {"a": "a b", "b": "b a"}
    home.write_config(
        {f"profile {n}": {"credential_process": f"{script} {p}"} for n, p in pairs.items()}
    )
    with ThreadPoolExecutor(2) as pool:
        errors = pool.map(lambda id: credkeep.fails("process", id, timeout=10), pairs)
        assert all("loop" in error for error in errors)
