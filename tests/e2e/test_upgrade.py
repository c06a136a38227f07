"""This binary meets the daemon, the shells and the commands of each earlier release."""

import json
from concurrent.futures import ThreadPoolExecutor

import pytest

from harness.clients import LONG_LIVED, LongLivedClient, caller_identity
from harness.endpoint import Endpoint
from harness.load import under_load
from harness.needs import require
from harness.paths import INSTALLED
from harness.processes import is_running
from harness.profiles import assumed, role
from harness.two_roles import write_two_roles

URL, TOKEN = "AWS_CONTAINER_CREDENTIALS_FULL_URI", "AWS_CONTAINER_AUTHORIZATION_TOKEN"


@pytest.fixture(autouse=True)
def alice(home, aws):
    require("released")
    return write_two_roles(home, aws)


@pytest.fixture(params=["0.1", "0.2"])
def old_binary(request):
    return INSTALLED / "released" / request.param / "credkeep"


@pytest.fixture
def released(home, old_binary):
    return lambda *arguments: json.loads(home.run(old_binary, *arguments).stdout)


@pytest.fixture
def shell(released):
    return released("env", "dev", "--format", "json")


@pytest.mark.parametrize("client", LONG_LIVED)
def test_a_running_program_has_no_failed_request(credkeep, home, released, client):
    # With a lease this short, the SDK asks the daemon at each call.
    home.write_settings("lease = 2s")
    program = LongLivedClient(home, client, env=released("env", "dev", "--format", "json"))
    old = released("status", "--json")

    def call():
        assert "/dev/" in program.call()["Arn"]

    call()
    with under_load(call, clients=1):
        assert "replaced the daemon" in credkeep.run("exec", "prod", "--", "true").stderr
    call()

    new = credkeep.status()
    assert new["port"] == old["port"] and new["version"] != old["version"]
    assert not is_running(old["pid"])


def test_what_cost_an_mfa_code_is_taken_over(credkeep, home, aws, alice, released):
    device = aws.iam.add_mfa_device(alice)
    home.write_config({"profile safe": role(aws, "safe", mfa_serial=device.serial)})
    shell = released("env", "safe", "--mfa-code", device.next_code(), "--format", "json")
    endpoint = Endpoint(shell[URL], shell[TOKEN])
    before = endpoint.key_id()

    assert credkeep.json("process", "safe")["AccessKeyId"] == endpoint.key_id() == before
    assert assumed(aws) == ["safe"]


def test_commands_that_find_it_at_once_replace_it_once(credkeep, shell):
    with ThreadPoolExecutor(8) as pool:
        results = list(pool.map(lambda _: credkeep.run("process", "dev"), range(8)))
    assert sum("replaced the daemon" in result.stderr for result in results) == 1


def test_an_old_shell_keeps_working_and_can_be_left(credkeep, home, shell):
    credkeep.run("list")
    assert "/dev/" in caller_identity(home, "boto3", env=shell)["Arn"]
    assert "/prod/" in caller_identity(home, "boto3", "prod", env=shell)["Arn"]
    left = home.run("sh", "-c", 'eval "$(credkeep env --unset)"; env', env=shell).stdout
    assert not any(f"{name}=" in left for name in (URL, TOKEN, "AWS_CONFIG_FILE", "CREDKEEP_ID"))


def test_each_release_can_see_and_stop_the_others_daemon(
    credkeep, home, released, shell, old_binary
):
    assert credkeep.status()["pid"] == released("status", "--json")["pid"]
    credkeep.run("stop")
    daemon = credkeep.serve()
    assert released("status", "--json")["pid"] == daemon.pid
    assert "credkeep stop" in home.run(old_binary, "process", "dev", check=False).stderr
    home.run(old_binary, "stop")
    assert daemon.process.wait(10) == 0


def fields(value, path=""):
    if isinstance(value, list):
        return {field for item in value for field in fields(item, path)}
    if isinstance(value, dict):
        return {field for key, item in value.items() for field in fields(item, f"{path}.{key}")}
    return {path}


def test_every_released_json_field_is_still_there(credkeep, home, released, shell, old_binary):
    home.run(old_binary, "use", "dev")
    listings = [
        "status",
        "list",
        "check dev",
        "grant dev",
        "grant --list",
        "regions",
    ]
    commands = [["process", "dev"], *([*words.split(), "--json"] for words in listings)]
    before = [released(*command) for command in commands]
    for command, old in zip(commands, before, strict=True):
        assert fields(old) <= fields(credkeep.json(*command)), command


def test_every_released_command_and_flag_is_still_there(credkeep, home, old_binary):
    def offered(run, *words):
        return run("complete", "--", *words).stdout.split()

    def old(*arguments):
        return home.run(old_binary, *arguments)

    commands = offered(old, "")
    assert "exec" in commands and set(commands) <= set(offered(credkeep.run, ""))
    for command in set(commands) - {"help"}:
        assert set(offered(old, command, "--")) <= set(offered(credkeep.run, command, "--"))


def test_a_released_token_keeps_its_files_under_a_daemon_with_others(credkeep, home, aws, shell):
    other = home.write("other", {"profile dev": aws.iam.add_user("bob").profile})
    credkeep.run("process", "dev", env={"AWS_CONFIG_FILE": other})
    assert aws.whose(Endpoint(shell[URL], shell[TOKEN]).key_id()) == ["alice", "dev"]


@pytest.mark.parametrize("old_binary", ["0.1"], indirect=True)
def test_a_token_with_no_context_is_refused_under_other_keys(
    credkeep, home, aws, alice, old_binary
):
    shell = json.loads(
        home.run(old_binary, "env", "env:default", "--format=json", env=alice.variables).stdout
    )
    credkeep.run("list", env=aws.iam.add_user("bob").variables)
    response = Endpoint(shell[URL], shell[TOKEN]).get()
    assert response.status == 400 and "the identity may differ" in response.text
