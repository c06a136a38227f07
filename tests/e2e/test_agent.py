"""`agent`, `allow` and `exec --via file`."""

import json
import os
import signal

import pytest

from fakes.keys import role_identity
from harness.agents import Agent, allow, write_identities
from harness.bucket import TRY_THE_BUCKET
from harness.clients import COMMANDS
from harness.paths import BINARY
from harness.profiles import KeyProgram, role
from harness.programs import Programs
from harness.sign_in import SESSION, exit_code, sso_profile
from harness.times import HOUR
from harness.waiting import eventually

TMP = "s3:PutObject=arn:aws:s3:::bucket/tmp/*"


@pytest.fixture(autouse=True)
def alice(home, aws):
    return write_identities(home, aws)


def files(home):
    return list(home.path.glob("credkeep/run/files/for-*"))


def audit(credkeep, event):
    records = map(json.loads, credkeep.run("audit", "--json").stdout.splitlines())
    return [it for it in records if it["event"] == event]


@pytest.mark.parametrize("client", COMMANDS)
@pytest.mark.parametrize(
    "start", [["agent", "admin"], ["exec", "admin", "--via=file", "--read-only"]]
)
def test_every_client_signs_narrowly_through_the_file(client, start, credkeep, aws, alice):
    credkeep.run(*start, "--", *COMMANDS[client], env=alice.variables, timeout=60)
    [call] = aws.sts.calls("GetCallerIdentity")
    assert (call.caller.name, len(call.caller.scopes)) == ("Admin", 1)


@pytest.mark.parametrize("id", ["admin", "role", "base"])
def test_it_reads_says_so_and_leaves_nothing(id, credkeep, home, aws):
    result = credkeep.run("agent", id, "--name", "Helper", "--", *TRY_THE_BUCKET)
    assert result.stdout == "read\n"
    assert "It may do: " in result.stderr and "kubectl" in result.stderr
    assert files(home) == [] and credkeep.json("grant", "--list", "--json") == []

    [call] = (it for it in aws.sts.calls() if it.action != "GetCallerIdentity")
    assert call.parameters["DurationSeconds"] == "900"
    named = {"admin": "credkeep agent helper for al-ice", "role": "credkeep-helper@al-ice"}
    assert named.get(id, "alice") in call.parameters.values()
    [session], [run] = audit(credkeep, "session"), audit(credkeep, "run")
    assert f"In CloudTrail it is {session['access_key_id']}." in result.stderr
    assert (session["grant"], run["program"]) == ("agent-helper", str(TRY_THE_BUCKET[0]))
    assert "boto3" not in credkeep.run("audit").stdout, "the arguments are left out"


def test_it_sees_no_other_profile_key_or_token(credkeep, home, alice):
    script = 'env; cat "$AWS_CONFIG_FILE" "$AWS_SHARED_CREDENTIALS_FILE"'
    under = ["exec", "role", "--", BINARY, "agent", "admin", "--", "sh", "-c", script]
    shown = credkeep.run(*under, env=alice.variables | {"AWS_VAULT_FILE_PASSPHRASE": "hunter2"})
    for word in alice.secret, "hunter2", "CONTAINER", "[profile role", "base", "sso", ".aws/":
        assert word not in shown.stdout
    inside = ["agent", "admin", "--name=a", "--", BINARY]
    assert "has only the credentials" in credkeep.fails(*inside, "process", "env:default")
    assert "has only the credentials" in credkeep.fails(*inside, "allow", "a", "s3:*")
    assert credkeep.json(*inside, "doctor", "--json")["findings"] == []
    who = credkeep.json(*inside, "whoami", "--json")
    assert (who["id"], who["policy"]["agent"]["name"]) == ("profile:admin", "a")


@pytest.mark.slow
def test_a_client_that_runs_no_process_does_not_take_the_instance_role(credkeep, home, aws):
    command, env = Programs(home, aws).command("obstore"), {"AWS_METADATA_ENDPOINT": aws.imds.url}
    credkeep.fails("agent", "admin", "--", *command, env=env, timeout=90)
    assert aws.imds.calls() == []
    home.run(*command, env=env, check=False, timeout=90)
    assert aws.imds.calls() != []


@pytest.mark.parametrize("victim", ["command", "credkeep"])
def test_kill_9_ends_the_grant_and_the_file(victim, credkeep, home):
    agent = Agent(home, "admin")
    assert agent.may() == ["read"] and len(files(home)) == 1
    os.kill(agent.command_pid if victim == "command" else agent.process.pid, signal.SIGKILL)
    assert agent.process.wait(20) == (137 if victim == "command" else -9)
    eventually(lambda: files(home) == [] and credkeep.json("grant", "--list", "--json") == [])


def test_it_mends_after_its_helper_has_failed(home, aws, clock):
    def new_session():
        return aws.keys.issue(role_identity(aws.iam.add_role("saml"), "me"), HOUR)

    helper = KeyProgram(home, new_session())
    home.write_config({"profile helped": helper.profile})
    agent = Agent(home, "helped")
    assert agent.may() == ["read"]
    helper.prints({})
    clock.advance(2 * HOUR)
    eventually(lambda: helper.runs > 1 and not (agent.folder / "credentials.json").exists())

    helper.prints(new_session())
    eventually(lambda: clock.advance(11) or (agent.folder / "credentials.json").exists())
    assert agent.may() == ["read"]


def test_allow_asks_on_the_terminal_though_its_output_is_logged(credkeep, home):
    agent = Agent(home, "admin", "--name=one")
    terminal = credkeep.program_on_terminal("sh", "-c", f"credkeep allow one '{TMP}' >log 2>&1")
    terminal.expect(r"(?s)account 111111111111.*s3:PutObject.*\[y/N\]")
    terminal.sendline("y")
    assert exit_code(terminal) == 0 and agent.may() == ["read", "write-tmp"]


def test_the_exit_code_and_signals_are_the_commands(credkeep, home):
    assert credkeep.run("agent", "admin", "--", "sh", "-c", "exit 7", check=False).returncode == 7
    assert credkeep.run("agent", "admin", "--", "absent", check=False).returncode == 127
    script = "trap 'echo goes-on' INT; trap 'exit 5' TERM; echo ready; while :; do sleep .1; done"
    terminal = credkeep.on_terminal("agent", "admin", "--", "sh", "-c", script)
    terminal.expect("ready")
    terminal.sendintr()
    terminal.expect("goes-on")
    assert len(files(home)) == 1
    terminal.kill(signal.SIGTERM)
    assert exit_code(terminal) == 5 and files(home) == []


@pytest.mark.parametrize("id", ["admin", "role"])
def test_allow_reaches_the_next_call_and_can_be_cleared(id, credkeep, home):
    agent, other = Agent(home, id, "--name=one"), Agent(home, id, "--name=two")
    assert agent.may() == other.may() == ["read"]
    shown = allow(credkeep, "one", TMP)
    assert "account 111111111111" in shown and "s3:PutObject on arn:aws:s3:::bucket/tmp/*" in shown
    assert (agent.may(), other.may()) == (["read", "write-tmp"], ["read"])
    credkeep.run("allow", "one", "--clear")
    assert agent.may() == ["read"]
    assert [it["detail"].split()[0] for it in audit(credkeep, "allow")] == [
        "s3:PutObject",
        "cleared",
    ]
    assert "It was also allowed: s3:PutObject on" in agent.end()


def test_an_addition_ends_by_itself_at_aws_too(credkeep, home, aws, clock):
    agent = Agent(home, "admin", "--name=one")
    assert agent.may() == ["read"]
    allow(credkeep, "one", "s3:Put*", "--for=5m")
    wide = aws.keys.issued[agent.key_id()]
    assert agent.may() == ["read", "write", "write-tmp"]
    clock.advance(301)
    eventually(lambda: agent.key_id() != wide.id)
    assert "s3:Put" not in aws.identity(agent.key_id()).scopes[0]
    assert home.run(*TRY_THE_BUCKET, env=wide.variables).stdout == "read\n"


def test_an_addition_does_not_follow_an_edit_to_another_role(credkeep, home, aws):
    agent = Agent(home, "role", "--name=one")
    allow(credkeep, "one", TMP)
    assert agent.may() == ["read", "write-tmp"]
    home.write_config({"profile role": role(aws, "other")})
    eventually(lambda: aws.identity(agent.key_id()).name == "other")
    assert agent.may() == ["read"]
    assert not any(
        "Policy" in it.parameters for it in aws.sts.calls() if "other" in str(it.parameters)
    )


def test_only_a_person_widens_and_only_an_agent(credkeep, home, aws):
    agent = Agent(home, "admin", "--name=one")
    assert agent.may() == ["read"]
    assert "no terminal" in credkeep.fails("allow", "one", TMP)
    assert "way out" in allow(credkeep, "one", TMP, "iam:Pass*", answer="", code=1)
    assert "too long" in credkeep.fails(
        "allow", "one", *(f"a:B=arn:aws:a:::{n}" for n in range(20))
    )
    fault = aws.sts.inject("refuse", "GetScopedCredentials", code="PackedPolicyTooLarge")
    allow(credkeep, "one", TMP, code=1)
    fault.clear()
    assert agent.may() == ["read"] and audit(credkeep, "allow") == []

    credkeep.run("grant", "admin", "--read-only", "--name=plain")
    assert "these are running: one" in credkeep.fails("allow", "plain", TMP)


def test_a_name_leads_to_one_agent(credkeep, home):
    agents = [Agent(home, "admin"), Agent(home, "role")]
    assert [it.may() for it in agents] == [["read"]] * 2
    names = sorted(it["name"] for it in credkeep.json("grant", "--list", "--json"))
    assert names == ["agent-sh", "agent-sh-2"]
    assert "has that name" in credkeep.fails("agent", "admin", "--name=sh", "--", "true")


def test_it_outlasts_a_crash_and_a_stop_but_not_a_revocation(credkeep, home):
    agent = Agent(home, "admin", "--name=one")
    assert agent.may() == ["read"]
    first = agent.key_id()
    credkeep.kill()
    eventually(lambda: agent.key_id() != first)

    credkeep.run("stop")
    assert "daemon was stopped" in " ".join(agent.may()) and credkeep.status() is None
    credkeep.run("check", "base")
    eventually(lambda: agent.may() == ["read"])

    credkeep.run("revoke", "agent-one")
    credkeep.run("stop")
    credkeep.run("check", "base")
    assert "has ended" in " ".join(agent.may()) and files(home) == []


@pytest.mark.parametrize("while_stopped", [False, True])
def test_a_revoked_agent_and_the_next_of_its_name_never_swap(while_stopped, credkeep, home):
    old = Agent(home, "admin", "--name=one", "--allow", TMP)
    assert old.may() == ["read", "write-tmp"]
    if while_stopped:
        credkeep.run("stop")
    credkeep.run("revoke", "agent-one")
    new = Agent(home, "admin", "--name=one")
    assert new.may() == ["read"]
    for _ in range(2):
        credkeep.run("stop")
        credkeep.run("check", "base")
        eventually(lambda: new.may() == ["read"])
        assert "has ended" in " ".join(old.may())


def test_it_follows_a_logout_a_login_and_an_edit(credkeep, home, aws):
    agent = Agent(home, "admin")
    assert agent.may() == ["read"]
    credkeep.run("logout", "admin")
    eventually(lambda: "credkeep login" in " ".join(agent.may()))
    aws.portal.write_cache(home.path, "corp")
    eventually(lambda: agent.may() == ["read"])
    home.write_config(SESSION | {"profile admin": sso_profile("Admin") | {"output": "yaml"}})
    eventually(lambda: "output = yaml" in (agent.folder / "config").read_text())


def test_a_session_ends_with_its_source_where_that_is_sooner(credkeep, aws):
    aws.sso.lifetime = 600
    assert credkeep.run("agent", "admin", "--", *TRY_THE_BUCKET).stdout == "read\n"


def test_a_containers_agent_can_be_widened_too(credkeep, home, aws):
    def policy():
        [path] = home.path.glob("credkeep/run/containers/agent-box/credentials.json")
        return aws.identity(json.loads(path.read_text())["AccessKeyId"]).scopes[0]

    for _ in range(2):
        credkeep.run("container", "admin", "--via=file", "--agent=box", "--services=s3")
    allow(credkeep, "box", TMP)
    assert "s3:PutObject" in policy() and "logs:" not in policy()
    credkeep.run("stop")
    credkeep.run("check", "base")
    eventually(lambda: "s3:PutObject" not in policy())


def test_a_setting_puts_the_person_in_a_session_name(credkeep, home, aws):
    named = role(aws, "named", role_session_name="fixed")
    home.write_config({"profile role": role(aws, "role"), "profile named": named})

    def names():
        ids = (credkeep.json("process", id)["AccessKeyId"] for id in ("role", "named"))
        return [aws.identity(it).arn.rpartition("/")[2] for it in ids]

    assert names() == ["credkeep-role", "fixed"]
    home.write_settings({"settings": {"session_name": "{user}@{profile}"}})
    assert names() == ["al-ice@role", "fixed"]
    assert aws.identity(credkeep.granted("role").key_id()).arn.endswith("/al-ice@role")
