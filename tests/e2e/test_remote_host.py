"""`grant --format`, and the manual's recipe for SSH."""

import json
import shlex
import subprocess
from contextlib import closing, contextmanager

import pytest

from harness.clients import COMMANDS, LongLivedClient, caller_identity
from harness.credkeep import Credkeep
from harness.manual import PAGES
from harness.needs import require_for, require_programs
from harness.paths import BINARY, CLIENTS
from harness.programs import HAVE_A_CHAIN, Programs, powershell
from harness.remote import Remote
from harness.times import HOUR
from harness.two_roles import write_two_roles

URL, TOKEN = "AWS_CONTAINER_CREDENTIALS_FULL_URI", "AWS_CONTAINER_AUTHORIZATION_TOKEN"
GRANT, CONNECT = PAGES["recipes"].blocks("sh")[0].splitlines()
[ENTER] = (span for span in PAGES["recipes"].spans if span.startswith(". "))


@pytest.fixture(autouse=True)
def alice(network, home, aws):
    return write_two_roles(home, aws)


@pytest.fixture
def remote(home, aws):
    """It has an identity of its own in each place that SDKs look."""
    require_programs("jq")
    remote, key = Remote(home, aws), aws.iam.add_user("host")
    remote.home.write_credentials({"default": key.profile})
    remote.home.write_config({"default": key.profile | {"region": "us-west-2"}})
    remote.home.write(".boto", {"Credentials": key.profile})
    variables = key.variables | {"AWS_PROFILE": "default", "AWS_EC2_METADATA_DISABLED": "false"}
    remote.home.write(".profile", "".join(f"export {k}={v}\n" for k, v in variables.items()))
    home.run("sh", "-ec", GRANT)
    return remote


@contextmanager
def connected(home):
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "text": True}
    with subprocess.Popen(["sh", "-c", f"exec {CONNECT}"], env=home.environment(), **pipes) as ssh:
        try:
            print("echo connected", file=ssh.stdin, flush=True)
            assert "connected\n" in ssh.stdout
            yield
        finally:
            # As when the laptop leaves the network.
            ssh.kill()


def entered(remote):
    """The variables of a shell there, as changes."""
    printed = remote.home.run("sh", "-ec", f". ~/.profile; {ENTER}; env").stdout
    return dict(line.split("=", 1) for line in printed.splitlines())


@pytest.mark.slow
def test_each_sdk_there_signs_as_the_laptop_and_not_as_the_host(remote, home, credkeep):
    def over_ssh(script):
        return home.run("sh", "-c", CONNECT, input=script, timeout=90).stdout

    assert "user/host" in over_ssh(shlex.join(map(str, COMMANDS["boto3"])))
    for command in [*COMMANDS.values(), ["node", CLIENTS / "js_v2_client.mjs"]]:
        require_for(command)
        assert "assumed-role/dev" in over_ssh(f"{ENTER}; {shlex.join(map(str, command))}"), command
    assert over_ssh(f"{ENTER}; command -v credkeep; echo $AWS_REGION").endswith("eu-west-1\n")

    token = entered(remote)[TOKEN]
    assert token not in remote.arguments.read_text()
    assert (remote.home.path / ".aws-env").stat().st_mode & 0o777 == 0o600


@pytest.mark.slow
def test_a_program_there_lives_through_a_renewal_and_a_reconnection(
    remote, home, aws, clock, credkeep, monkeypatch
):
    def key_of_next_call():
        assert "assumed-role/dev" in program.call()["Arn"]
        return aws.sts.calls("GetCallerIdentity")[-1].access_key_id

    with connected(home):
        monkeypatch.setitem(COMMANDS, "far", [*remote.home.wrapper, *COMMANDS["boto3"]])
        program = LongLivedClient(remote.home, "far", env=entered(remote))
        keys = [key_of_next_call()]
        clock.advance(2 * HOUR)
        keys.append(key_of_next_call())
    credkeep.run("stop")
    credkeep.run("check", "dev")
    clock.advance(2 * HOUR)
    with connected(home):
        keys.append(key_of_next_call())
        assert len(set(keys)) == 3

        credkeep.run("revoke", "--all")
        for client in "boto3", "js", "go":
            refused = remote.home.run(*COMMANDS[client], env=entered(remote), check=False)
            assert refused.returncode != 0, refused.stdout
    assert aws.imds.calls() == []


@pytest.mark.slow
def test_doctor_there_tries_the_grant(remote, home, aws, credkeep):
    far, env = remote.home, entered(remote)

    def problems(**changes):
        result = far.run(BINARY, "doctor", "--json", env=env | changes, check=False)
        found = json.loads(result.stdout)["findings"]
        codes = [it["code"] for it in found if it["severity"] == "problem"]
        assert bool(result.returncode) == bool(codes) and env[TOKEN] not in result.stdout
        return codes

    assert problems() == ["stale_port"]
    with connected(home), closing(Credkeep(far)) as own:
        assert problems() == []
        assert "sign as profile:dev" in own.run("doctor", env=env).stdout
        own.run("check", "default")
        assert own.status() and problems() == []
        assert own.json("whoami", "--json", env=env)["via"] == "other"
        assert problems(AWS_PROFILE="default") == ["profile_variable"]
        credkeep.run("revoke", "--all")
        assert problems() == ["stale_token"]


@pytest.mark.slow
@pytest.mark.parametrize("client", sorted(set(HAVE_A_CHAIN) - set(COMMANDS)))
def test_no_other_client_takes_the_hosts_identity(client, credkeep, home, aws, alice):
    env = credkeep.json("grant", "dev", "--format=json")
    home.write_credentials({"base": alice.profile, "default": aws.iam.add_user("host").profile})
    programs = Programs(home, aws)

    if client in ("obstore", "deltalake"):
        assert programs.run(programs.command(client), env=env, check=False).returncode != 0
        env[f"{TOKEN}_FILE"] = home.write("token", env[TOKEN])
    programs.run(programs.command(client), env=env)

    assert programs.signers() == {"alice dev"}
    assert aws.imds.calls() == []


@pytest.mark.parametrize("format", ["sh", "fish", "powershell", "dotenv"])
def test_each_format_gives_the_same_variables(format, credkeep, home):
    script = home.write("vars", credkeep.run("grant", "dev", "--format", format).stdout)
    home.env |= {"AWS_PROFILE": "base"} if format != "dotenv" else {}
    if format == "powershell":
        printed = powershell(home, f"{script.read_text()}\n/usr/bin/env")
    elif format == "fish":
        printed = home.run("fish", "--no-config", "-c", f"source {script}; env").stdout
    else:
        printed = home.run("sh", "-ac", f". {script}; env").stdout
    got = dict(line.split("=", 1) for line in printed.splitlines() if "=" in line)

    expected = credkeep.json("grant", "dev", "--format=json") | {TOKEN: got[TOKEN]}
    no_file = "NUL" if format == "powershell" else "/dev/null"
    assert {name: got[name] for name in expected} == {
        name: value.replace("/dev/null", no_file) for name, value in expected.items()
    }
    assert "AWS_PROFILE" not in got


def test_with_no_port_the_variables_work_here_and_keep_the_policy(credkeep, home, aws):
    env = credkeep.json("grant", "dev", "--format=json", "--policy-arn=arn:aws:iam::aws:policy/X")

    assert "assumed-role/dev" in caller_identity(home, "boto3", env=env)["Arn"]
    assert aws.sts.calls("GetCallerIdentity")[-1].caller.policies
    assert "sign as profile:dev" in credkeep.run("doctor", env=env).stdout
    assert credkeep.json("whoami", "--json", env=env)["id"] == "profile:dev"


def test_it_says_what_to_forward_and_what_is_missing(credkeep):
    result = credkeep.run("grant", "base", "--format=json", "--port=4000")

    assert json.loads(result.stdout)[URL].startswith("http://127.0.0.1:4000/")
    assert f"ssh -R 127.0.0.1:4000:127.0.0.1:{credkeep.status()['port']}" in result.stderr
    assert "set AWS_REGION" in result.stderr


@pytest.mark.parametrize(
    ("arguments", "error"),
    [
        ("dev prod --format=sh", "only one profile"),
        ("dev --port=4000", "--format"),
        ("dev --format=sh --port=0", "invalid value"),
        ("dev --format=sh --json", "cannot be used with"),
    ],
)
def test_bad_usage_makes_no_grant(arguments, error, credkeep):
    assert error in credkeep.fails("grant", *arguments.split())
    assert credkeep.json("grant", "--list", "--json") == []
