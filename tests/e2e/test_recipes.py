"""The manual's recipes for GitHub Actions, and for programs that no shell starts."""

import json
import shlex
import shutil
from contextlib import closing

import pytest
import yaml

from fakes.github import GitHub
from harness.clients import COMMANDS, LongLivedClient, caller_identity
from harness.manual import PAGES
from harness.namespaces import require_namespaces
from harness.needs import require, require_for, require_programs
from harness.paths import BINARY, INSTALLED, ROOT
from harness.times import HOUR
from harness.two_roles import write_two_roles

PAGE = PAGES["recipes"]
[JOB_TEXT] = PAGE.blocks("yaml")
JOB = yaml.safe_load(JOB_TEXT)
[STEP] = (step["run"] for step in JOB["steps"])
BARE_PATH = {"PATH": "/usr/bin:/bin"}


@pytest.fixture
def github(home, aws):
    require_programs("curl", "jq")
    with closing(GitHub(aws.keys)) as github:
        aws.iam.add_role("Deploy", "123456789012", web_tokens=github)
        home.write(".github/aws-config", PAGE.files()[".github/aws-config"])
        home.write_script("deploy", f'exec {shlex.join(map(str, COMMANDS["boto3"]))} "$@"')
        yield github


@pytest.fixture
def job_env(home):
    """The job's `env`, as the runner fills it in."""
    workspace = "${{ github.workspace }}"
    return {name: text.replace(workspace, str(home.path)) for name, text in JOB["env"].items()}


def test_a_step_may_have_a_working_directory(github, job_env, home, aws):
    env = job_env | github.start_job("first", JOB["permissions"])
    step = home.write_script("infra/deploy", "cd /; exec credkeep token eks --cluster shop")
    assert "k8s-aws-v1" in home.run("sh", "-c", STEP, env=env, cwd=step.parent).stdout


def test_a_job_outlasts_its_first_token_and_session(github, job_env, home, aws, clock, monkeypatch):
    env = job_env | github.start_job("first", JOB["permissions"])
    spy = home.write_script("bin/curl", 'echo "$*" >>~/arguments; exec /usr/bin/curl "$@"')
    env["PATH"] = f"{spy.parent}:{home.env['PATH']}"
    monkeypatch.setitem(COMMANDS, "step", shlex.split(STEP))
    deploy = LongLivedClient(home, "step", env=env)

    for _ in range(5):
        assert "assumed-role/Deploy" in deploy.call()["Arn"]
        clock.advance(HOUR + 60)

    sent = [it.parameters["WebIdentityToken"] for it in aws.sts.calls("AssumeRoleWithWebIdentity")]
    assert len(set(sent)) == len(sent) >= 5
    assert not any(token in github for token in sent[:-1])
    assert env["ACTIONS_ID_TOKEN_REQUEST_TOKEN"] not in (home.path / "arguments").read_text()


def test_the_next_job_on_a_runner_gets_its_own_session_or_none(github, job_env, home, aws):
    for name in "first", "second":
        home.run("sh", "-c", STEP, env=job_env | github.start_job(name, JOB["permissions"]))
        assert aws.sts.calls("GetCallerIdentity")[-1].caller.parent.name.startswith(name)

    unallowed = home.run("sh", "-c", STEP, env=job_env, check=False)
    assert unallowed.returncode == 1 and "ACTIONS_ID_TOKEN_REQUEST" in unallowed.stderr


def test_the_job_is_a_valid_one(home):
    require("conda")
    workflow = {"on": "push", "jobs": {"deploy": {"runs-on": "ubuntu-latest"} | JOB}}
    home.run(INSTALLED / "conda/bin/actionlint", "-", input=json.dumps(workflow))


def whole(client):
    require_for(COMMANDS[client])
    program, *arguments = COMMANDS[client]
    return [shutil.which(program), *arguments]


@pytest.fixture
def ide_profile(home, aws):
    write_two_roles(home, aws)
    [block] = (block for block in PAGE.blocks("ini") if "[profile ide]" in block)
    before = home.config.read_text()
    return lambda program: home.write_config(
        before + block.replace("/home/me/.cargo/bin/credkeep", str(program))
    )


@pytest.mark.parametrize("client", ["boto3", "js", "go"])
def test_a_program_with_a_bare_path_shares_the_desktops_daemon(
    client, ide_profile, credkeep, home, aws
):
    ide_profile(BINARY)
    del home.env["CREDKEEP_HOME"]
    credkeep.run("check", "dev", env={"XDG_RUNTIME_DIR": home.write("run/keep", "").parent})

    env = BARE_PATH | {"AWS_PROFILE": "ide"}
    assert "assumed-role/dev" in home.run(*whole(client), env=env).stdout
    assert len(aws.sts.calls("AssumeRole")) == 1


def test_doctor_notes_a_profile_that_a_bare_path_would_break(ide_profile, credkeep, home):
    def codes():
        return [it["code"] for it in credkeep.json("doctor", "--json")["findings"]]

    env = BARE_PATH | {"AWS_PROFILE": "ide"}
    ide_profile("credkeep")
    assert home.run(*COMMANDS["boto3"], env=env, check=False).returncode != 0
    assert "bare_program" in codes()
    ide_profile(BINARY)
    assert "assumed-role/dev" in caller_identity(home, "boto3", env=env)["Arn"]
    assert "bare_program" not in codes()


@pytest.mark.slow
def test_another_user_needs_a_grant(network, credkeep, home, aws, folder):
    require_namespaces()
    require_programs("sudo")
    write_two_roles(home, aws)
    folder.chmod(0o711)
    fakes = shlex.join(f"{name}={value}" for name, value in aws.variables.items())
    # That user may not be let into the checkout, so the client is shown in another place.
    script = 'for it in tests .clients; do mount --mkdir=755 --bind "$1/$it" "$0/$it"; done'
    home.wrapper = [
        *home.wrapper,
        "unshare",
        "--mount",
        "sh",
        "-ec",
        f'{script}; shift; exec "$@"',
        folder,
        ROOT,
    ]
    client = shlex.join(map(str, whole("js"))).replace(str(ROOT), str(folder))
    report = home.write_script(folder / "report", f"exec env HOME=/ {fakes} {client}")
    report.chmod(0o755)

    for flags in [], ["-E"]:
        sudo = ["sudo", *flags, "-u", "nobody", report]
        assert credkeep.run("exec", "dev", "--", *sudo, check=False).returncode != 0
    assert aws.sts.calls("GetCallerIdentity") == []
    recipe = PAGE.blocks("sh")[1].replace("-u app", "-u nobody")
    assert "assumed-role/dev" in home.run("sh", "-ec", recipe, cwd=folder).stdout
