"""One daemon, and callers with their own variables, files and folders."""

import json
import shutil
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace

import pytest

from harness.clients import LongLivedClient
from harness.endpoint import Endpoint
from harness.files import texts_of
from harness.paths import BINARY, PYTHON
from harness.profiles import assumed, comes_to_serve, made_up_keys, role
from harness.times import HOUR
from harness.waiting import eventually

PRINT = """echo >>"$HOME/runs"; printf '{"Version":1,"AccessKeyId":"%s","SecretAccessKey":"s"}'"""
RED, BLUE = {"TEAM": "RED"}, {"TEAM": "BLUE"}


@pytest.fixture
def helper(home):
    """The profile `team` has the key id that a shell expression gives."""

    def write(expression='"$TEAM"', **more):
        script = home.write_script("helper", f"{PRINT} {expression}")
        profile = {"credential_process": script}
        home.write_config(
            {"profile team": profile} | {f"profile {n}": it or profile for n, it in more.items()}
        )
        return lambda: len((home.path / "runs").read_text())

    return write


def key(credkeep, id="team", **options):
    return credkeep.json("process", id, **options)["AccessKeyId"]


def restart_bare(credkeep, home):
    """As under a service manager, with none of the shell's variables."""
    credkeep.kill()
    kept = ["HOME", "CREDKEEP_HOME", "CREDKEEP_TEST_CLOCK", "AWS_EC2_METADATA_DISABLED"]
    bare = dict.fromkeys(set(home.env) - set(kept))
    # Nothing is to be called from the daemon's own context, so this leads nowhere.
    credkeep.serve(env=bare | {"AWS_ENDPOINT_URL": "http://127.0.0.1:9"})


@pytest.mark.parametrize("first", ["PROD", "DEV"])
def test_a_helper_that_reads_aws_profile_gives_what_botocore_gets(credkeep, home, helper, first):
    helper('"$AWS_PROFILE"', PROD=None, DEV=None)
    show = [PYTHON, "-c", "import boto3; print(boto3.Session().get_credentials().access_key)"]
    for name in first, "DEV", "PROD":
        env = {"AWS_PROFILE": name}
        assert credkeep.run("exec", "--", *show, env=env).stdout == f"{name}\n"
        assert home.run(*show, env=env).stdout == f"{name}\n"


def test_each_value_has_its_own_result_in_any_order(credkeep, helper):
    runs = helper()
    teams = ["BLUE", "RED", "BLUE", "GREEN", "RED"]
    assert [key(credkeep, env={"TEAM": team}) for team in teams] == teams
    assert runs() == 3


def test_ten_new_terminals_cost_one_run_one_code_and_one_call(credkeep, home, aws):
    alice = aws.iam.add_user("alice")
    device, document = aws.iam.add_mfa_device(alice), json.dumps(alice.document() | {"Version": 1})
    script = home.write_script("helper", f"echo >>~/runs; echo '{document}'")
    dev = role(aws, "dev", mfa_serial=device.serial)
    home.write_config({"profile base": {"credential_process": script}, "profile dev": dev})
    credkeep.run("login", "dev", "--mfa-code", device.next_code())

    def terminal(number):
        noise = ["TMUX_PANE", "SHLVL", "TERM_SESSION_ID", "SSH_TTY", "OLDPWD", "KITTY_PID", "PS1"]
        folder = home.write(f"project{number}/file", "").parent
        return credkeep.endpoint("dev", env=dict.fromkeys(noise, number), cwd=folder).key_id()

    with ThreadPoolExecutor(10) as pool:
        assert len(set(pool.map(terminal, range(10)))) == 1
    assert (home.path / "runs").read_text() == "\n"
    assert [call.action for call in aws.sts.calls()] == ["GetSessionToken", "AssumeRole"]


def test_a_setting_names_the_only_variables_that_matter(credkeep, home, helper):
    runs = helper()
    home.write_settings({"id team": {"helper_variables": "TEAM"}})
    for number in range(3):
        assert key(credkeep, env=RED | {"BUILD": number}) == "RED"
    assert (key(credkeep, env=BLUE), runs()) == ("BLUE", 2)


@pytest.mark.parametrize("line", ["./keys", "sh keys", "sh -c 'sh keys'"])
def test_a_relative_path_starts_at_the_callers_folder(credkeep, home, line):
    home.write_config({"profile team": {"credential_process": line}})
    for name in "one", "two", ".":
        folder = home.write_script(f"{name}/keys", f"{PRINT} K{name}").parent
        assert key(credkeep, cwd=folder) == f"K{name}"
    assert key(credkeep, cwd=home.config.parent) == "K.", "else at the home folder"


def test_a_relative_token_file_is_the_callers(credkeep, home, aws):
    home.write_config({"profile web": role(aws, "web", None, web_identity_token_file="token")})
    for name in "first", "second":
        folder = home.write(f"{name}/token", name).parent
        assert aws.whose(key(credkeep, "web", cwd=folder)) == [name, "web"]


def test_a_plugin_lists_and_gets_for_each_caller(credkeep, home):
    listing = """echo '{"version": 1, "entries": [{"name": "'$TEAM'"}, {"name": "x"}]}'"""
    plugin = home.write_script("plugin", f'[ $1 = list ] && exec {listing}\n{PRINT} "$TEAM"')
    home.write_settings({"plugin own": {"command": plugin}})
    for env in RED, BLUE:
        assert key(credkeep, "own:x", env=env) == env["TEAM"]
        assert set(credkeep.run("list", env=env).stdout.split()) == {f"own:{env['TEAM']}", "own:x"}


@pytest.mark.parametrize("variable", ["AWS_CONFIG_FILE", "HOME"])
def test_two_projects_are_served_at_once_watched_and_kept_apart(credkeep, home, variable):
    def write(name, id):
        path = home.replace(f"{name}/.aws/config", {"profile dev": made_up_keys(id) | {"x": name}})
        return {variable: home.path / name if variable == "HOME" else path}

    shells = {name: write(name, name) for name in ("one", "two")}
    one, two = (credkeep.endpoint("dev", env=env) for env in shells.values())
    assert (one.key_id(), two.key_id()) == ("one", "two")
    for name, env in shells.items():
        get = [PYTHON, "-m", "awscli", "configure", "get", "x"]
        assert credkeep.run("exec", "dev", "--", *get, env=env).stdout == f"{name}\n"

    write("two", "edited")
    comes_to_serve(two, "edited")
    assert one.key_id() == "one"


@pytest.mark.parametrize("id", ["env:default", "on-env", "connection:chain"])
def test_keys_in_variables_are_the_callers(credkeep, home, aws, id):
    home.write_config({"profile on-env": role(aws, "r", None, credential_source="Environment")})
    home.write_settings({"connection chain": {"UseDefaultSdkAuth": "true"}})
    for name in "alice", "bob":
        variables = aws.iam.add_user(name).variables
        assert aws.whose(key(credkeep, id, env=variables))[0] == name
        inside = credkeep.json("exec", id, "--", BINARY, "process", id, env=variables)
        assert aws.whose(inside["AccessKeyId"])[0] == name
    credkeep.fails("process", id)


@pytest.mark.tls
def test_the_way_to_aws_is_the_callers(credkeep, home, aws):
    home.write_credentials({"base": aws.iam.add_user("alice").profile})
    home.write_config({f"profile {name}": role(aws, name) for name in ("one", "two", "three")})
    proxy = {"HTTPS_PROXY": aws.proxy.url}
    credkeep.serve(env=proxy | {"SSL_CERT_FILE": aws.ca_bundle})

    assert "certificate" in credkeep.fails("process", "one", env={"AWS_CA_BUNDLE": None})
    key(credkeep, "two", env={"AWS_CA_BUNDLE": None, "SSL_CERT_FILE": aws.ca_bundle})
    assert aws.proxy.calls() == []
    key(credkeep, "three", env=proxy | {"AWS_CA_BUNDLE": aws.ca_bundle})
    assert len(aws.proxy.calls()) == 1


def test_a_running_program_keeps_its_context_across_a_restart(credkeep, home, aws, clock):
    for name in "red", "blue":
        home.write(name, json.dumps(aws.iam.add_user(name).document() | {"Version": 1}))
    home.write_script("bin/get-keys", 'cat "$HOME/$TEAM"')
    other = home.write(
        "other",
        {"profile base": {"credential_process": "get-keys"}, "profile dev": role(aws, "dev")},
    )
    env = {"AWS_CONFIG_FILE": other, "PATH": f"{home.path}/bin:{home.env['PATH']}"}
    home.write_settings("lease = 2s")
    programs = {
        name: LongLivedClient(home, "boto3", "dev", env | {"TEAM": name})
        for name in ("red", "blue")
    }

    def check():
        for name, program in programs.items():
            program.call()
            assert aws.whose(aws.sts.calls("GetCallerIdentity")[-1].access_key_id)[0] == name

    check()
    restart_bare(credkeep, home)
    check()
    assert len(assumed(aws)) == 4


@pytest.mark.parametrize("way", ["grant", "file"])
def test_a_grant_keeps_its_context_across_a_restart(credkeep, home, helper, way):
    helper()

    def give(env):
        if way == "grant":
            grant = credkeep.json("grant", "team", "--json", env=env)
            return Endpoint(*grant["urls"].values(), grant["token"]).key_id
        before = set(home.credkeep_home.glob("run/containers/*/credentials.json"))
        credkeep.run("container", "team", "--via", "file", env=env)
        [file] = set(home.credkeep_home.glob("run/containers/*/credentials.json")) - before
        return lambda: file.exists() and json.loads(file.read_text())["AccessKeyId"]

    red, blue = give(RED), give(BLUE)
    for file in home.credkeep_home.glob("run/containers/*/credentials.json"):
        file.unlink()
    restart_bare(credkeep, home)
    eventually(lambda: (red(), blue()) == ("RED", "BLUE"))


def test_a_url_without_its_context_runs_no_helper(credkeep, helper):
    runs = helper()
    endpoint = credkeep.endpoint("team", env=RED)
    stripped = replace(endpoint, url=endpoint.url.partition("/context.")[0]).get()
    unknown = replace(endpoint, url=endpoint.url[:-32] + "0" * 32).get()
    assert (stripped.status, unknown.status, runs()) == (400, 400, 1)
    assert "again" in stripped.text and "again" in unknown.text


def test_a_containers_token_cannot_borrow_a_shells_context(credkeep, helper):
    helper()
    shell, container = (
        credkeep.endpoint("team", env=RED),
        credkeep.json("grant", "team", "--json", env=BLUE),
    )
    assert replace(shell, token=container["token"]).key_id() == "BLUE"


def test_no_value_is_on_disk_in_the_log_or_in_status(credkeep, home, helper):
    helper()
    env = RED | {"API_KEY": "a-value-to-keep-quiet"}
    url = credkeep.endpoint("team", env=env).url
    credkeep.run("grant", "team", env=env | BLUE)
    credkeep.run("use", "team", env=env, check=False)
    shown = credkeep.run("status", "--json", env=env).stdout + credkeep.run("audit").stdout
    credkeep.run("stop")
    stored = texts_of(home.credkeep_home.rglob("*")).values()
    for text in shown, *stored:
        assert env["API_KEY"] not in text and url[-32:] not in text


def test_a_damaged_context_is_refused_and_the_same_shell_mends_it(credkeep, home, helper):
    helper()
    endpoint = credkeep.endpoint("team", env=RED)
    credkeep.run("stop")
    [file] = home.state.glob("contexts/*")
    file.write_text(file.read_text()[:-20])
    credkeep.serve()
    assert "no longer known" in endpoint.get().text
    assert credkeep.endpoint("team", env=RED) == endpoint and file.exists()


def test_a_context_may_have_256_kib(credkeep, helper):
    helper()
    large = {f"LARGE{number}": "x" * 120_000 for number in range(2)}
    assert key(credkeep, env=RED | large) == "RED"
    error = credkeep.fails("process", "team", env=RED | large | {"MORE": "x" * 30_000})
    assert "256" in error and "unset" in error and "xxx" not in error


def test_no_number_of_contexts_refuses_anybody(credkeep, clock, helper):
    helper()
    credkeep.serve()
    endpoints = [credkeep.endpoint("team", env={"TEAM": number}) for number in range(270)]
    assert [endpoint.key_id() for endpoint in endpoints] == [str(n) for n in range(270)]
    assert key(credkeep, env=RED) == "RED" and credkeep.status()["contexts"] == 256

    clock.advance(25 * HOUR)
    eventually(lambda: credkeep.status()["contexts"] == 1)


def test_access_is_taken_away_from_a_shell_that_is_too_large_to_send(credkeep, helper):
    helper()
    endpoint = credkeep.endpoint("team", env=RED)
    large = {f"LARGE{number}": "x" * 100_000 for number in range(3)}
    credkeep.run("lock", env=large)
    credkeep.run("revoke", "--all", env=large)
    assert endpoint.get().status == 401


def test_a_stored_context_is_pruned_by_its_last_use(credkeep, home, clock, helper):
    helper()
    used, unused = (credkeep.endpoint("team", env=env) for env in (RED, BLUE))
    credkeep.run("stop")
    for _ in range(2):
        clock.advance(60 * 24 * HOUR)
        credkeep.serve()
        assert used.key_id() == "RED"
        credkeep.run("stop")
    credkeep.serve()
    clock.advance(HOUR)
    eventually(lambda: len(list(home.state.glob("contexts/*"))) == 1)
    assert used.key_id() == "RED" and unused.get().status == 400


def test_the_grants_of_ended_shells_are_pruned_and_an_idle_one_is_not(credkeep, home, clock):
    def after_days(days):
        credkeep.run("stop")
        clock.advance(days * 24 * HOUR)
        credkeep.serve()
        clock.advance(HOUR)

    def names():
        return sorted(it["name"] for it in credkeep.json("grant", "--list", "--json"))

    home.write_credentials({name: made_up_keys(name) for name in ("job", "old", "idle", "again")})
    job = home.write("job/config", "")
    credkeep.run("env", "job", env={"AWS_CONFIG_FILE": str(job)})
    shutil.rmtree(job.parent)
    idle = credkeep.endpoint("idle")
    for command in ["env", "old"], ["env", "again"], ["grant", "old"]:
        credkeep.run(*command)

    after_days(80)
    eventually(lambda: names() == ["env-again", "env-idle", "env-old", "token-old"])
    assert idle.key_id() == "idle"
    credkeep.run("env", "again")
    after_days(110)
    eventually(lambda: names() == ["env-again", "env-idle", "token-old"])
    eventually(lambda: len(list(home.state.glob("clients/*/token"))) == 2)
    eventually(lambda: all(it.stat().st_size for it in home.state.glob("clients/*")))
