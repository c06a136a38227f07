"""What `whoami`, the prompt and the other commands say of this shell is what its SDKs sign as."""

import json
import random
import shlex

import pytest

from fakes.keys import ACCOUNT
from harness.clients import COMMANDS, caller_identity
from harness.profiles import KeyProgram, role
from harness.sign_in import SESSION, sso_profile
from harness.times import HOUR
from harness.workspaces import make_repository

URL = "AWS_CONTAINER_CREDENTIALS_FULL_URI"
# The last name in the ARN of each id.
SIGNERS = {
    "profile:dev": "dev",
    "profile:prod": "prod",
    "profile:base": "alice",
    "profile:vendor": "bob",
    "profile:portal": "Reader",
    "profile:default": "decoy",
    "env:default": "carol",
}


@pytest.fixture(autouse=True)
def alice(home, aws):
    alice, region = aws.iam.add_user("alice"), {"region": "eu-west-1"}
    aws.portal.assign("Reader")
    aws.portal.write_cache(home.path, "corp")
    home.write_credentials({"base": alice.profile})
    profiles = {
        "dev": role(aws, "dev"),
        "prod": role(aws, "prod"),
        "vendor": KeyProgram(home, aws.iam.add_user("bob")).profile,
        "portal": sso_profile("Reader"),
        "guarded": role(aws, "guarded", mfa_serial=aws.iam.add_mfa_device(alice).serial),
        "empty": {},
    }
    home.write_config(SESSION | {f"profile {name}": it | region for name, it in profiles.items()})
    return alice


@pytest.fixture
def projects(credkeep, home):
    folders = {name: make_repository(home, name) for name in ("infra", "app")}
    credkeep.run("use", "prod", cwd=folders["infra"])
    credkeep.run("use", "dev", cwd=folders["app"])
    return folders


@pytest.fixture
def whoami(credkeep):
    def run(env=None, **options):
        result = credkeep.run("whoami", "--json", env=env, check=False, **options)
        answer = json.loads(result.stdout)
        assert result.returncode == (0 if answer["signs"] or answer["others"] else 1)
        return answer

    return run


@pytest.fixture
def prompt(credkeep):
    def run(env=None, **options):
        result = credkeep.run("status", "--prompt", env=env, **options)
        return (result.stdout + result.stderr).strip()

    return run


def steps(dice, carol):
    """What someone might have typed in a shell."""

    def one():
        id = dice.choice(["dev", "prod", "base", "vendor", "portal"])
        name = dice.choice([id, id, id, "default", "missing", "empty"])
        keys = " ".join(f"{key}={shlex.quote(it)}" for key, it in carol.variables.items())
        return dice.choice(
            [
                *[f"use {id}"] * 3,
                *["use --follow"] * 2,
                f"use {dice.choice(['dev', 'prod', 'base'])} --read-only",
                f"use {id} --keys",
                "use --unset",
                *[f"export AWS_PROFILE={name}"] * 2,
                f"export AWS_DEFAULT_PROFILE={name}",
                "unset AWS_PROFILE",
                f"export {keys}; unset AWS_SESSION_TOKEN",
                *[f"cd ~/{dice.choice(['infra', 'app', ''])}"] * 2,
                f"credkeep use {id} >/dev/null",
                f"unset {dice.choice(['AWS_CONFIG_FILE', URL, '${!CREDKEEP_[EIPRC][XDOEL]*}'])}",
            ]
        )

    return [f"cd ~/{dice.choice(['infra', 'app'])}", *(one() for _ in range(dice.randint(1, 5)))]


@pytest.mark.parametrize("seed", range(60))
def test_whoami_names_what_boto3_and_js_sign_with(seed, home, aws, alice, projects):
    dice = random.Random(seed)
    if dice.random() < 0.5:
        home.write_credentials(
            {"base": alice.profile, "default": aws.iam.add_user("decoy").profile}
        )
    typed = steps(dice, aws.iam.add_user("carol"))
    asks = [
        "credkeep whoami --json",
        *(shlex.join(map(str, COMMANDS[it])) for it in ("boto3", "js")),
    ]
    script = [
        'use() { eval "$(credkeep env "$@")"; }',
        *typed,
        *(f"{ask} >~/answer{number}" for number, ask in enumerate(asks)),
    ]
    home.run("bash", "-c", "\n".join(script), check=False, timeout=90)

    said, *signed = (json.loads((home.path / f"answer{n}").read_text() or "{}") for n in range(3))
    others = {other["sdk"]: other for other in said["others"]}
    assert (said["state"] == "sdks_differ") == bool(others)
    for sdk, answer in zip(["boto3", "the JavaScript SDK"], signed, strict=True):
        claim = others.get(sdk, said)
        name = answer["Arn"].split("/")[1] if "Arn" in answer else None
        assert name == (SIGNERS[claim["id"]] if claim["signs"] else None), (
            typed,
            sdk,
            said,
            answer,
        )
    if said["signs"] and not others:
        narrowed = {
            bool(it.caller.policies or it.caller.scopes)
            for it in aws.sts.calls("GetCallerIdentity")[-2:]
        }
        assert narrowed == {bool(said["policy"])}, (typed, said)


def test_every_command_names_the_followed_workspace_in_another(
    credkeep, home, projects, whoami, prompt
):
    shell = {"env": credkeep.variables("--follow", cwd=projects["infra"]), "cwd": projects["app"]}
    assert "/prod/" in caller_identity(home, "boto3", env=shell["env"])["Arn"]

    said = whoami(**shell)
    assert (said["id"], said["via"], said["selection"]) == (
        "profile:prod",
        "workspace",
        "profile:dev",
    )
    assert (said["account"], said["role"], said["region"]) == (ACCOUNT, "prod", "eu-west-1")
    assert prompt(**shell) == "prod eu-west-1 (folder: dev)"
    for command in ["check"], ["use", "dev"]:
        note = "sign as profile:prod, not profile:dev: this shell follows the workspace ~/infra"
        assert note in credkeep.run(*command, **shell).stderr
    assert credkeep.run("check", "prod", **shell).stderr == ""
    doctor = credkeep.run("doctor", **shell, check=False)
    assert doctor.returncode == 1 and "get profile:prod" in doctor.stdout
    assert "no problems found" not in doctor.stdout


def test_a_selection_alone_gives_a_shell_nothing(credkeep, projects, whoami, prompt):
    here = {"cwd": projects["infra"]}
    assert (whoami(**here)["id"], whoami(**here)["state"], prompt(**here)) == (None, "none", "")
    assert "have no credentials" in credkeep.run("use", "prod", **here).stderr


def test_it_says_that_keys_in_the_variables_win(credkeep, aws, whoami):
    keys = aws.iam.add_user("carol").variables
    assert "AWS_ACCESS_KEY_ID" in credkeep.run("whoami", env=keys).stdout
    text = credkeep.run("whoami", env=credkeep.variables("dev") | keys).stdout
    assert "SDKs differ" in text and "the JavaScript SDK signs as profile:dev" in text
    assert keys["AWS_ACCESS_KEY_ID"] not in text + json.dumps(whoami(keys))


def test_it_calls_nobody_and_starts_nothing(credkeep, aws, whoami, prompt):
    assert whoami({"AWS_PROFILE": "dev"})["role"] == "dev"
    assert prompt({"AWS_PROFILE": "portal"}) == "portal eu-west-1"
    assert credkeep.status() is None
    credkeep.serve()
    assert whoami({"AWS_PROFILE": "dev"})["state"] == "ready"
    assert aws.sts.calls() == aws.sso.calls() == aws.oidc.calls() == []


def test_the_prompt_says_what_is_wrong_or_narrow(credkeep, whoami, prompt):
    narrow = credkeep.json("env", "dev", "--read-only", "--format=json")
    assert prompt(narrow) == "dev eu-west-1 (read-only)"
    assert whoami(narrow)["policy"]["read_only"]

    portal = credkeep.variables("portal")
    credkeep.run("logout", "portal")
    assert prompt(portal) == "portal eu-west-1 (login due)"
    assert whoami(portal)["login_due"] and "credkeep login" in whoami(portal)["problem"]
    assert prompt(narrow | {"AWS_PROFILE": "missing"}) == "none"

    credkeep.run("stop")
    assert prompt(narrow) == "dev eu-west-1 (read-only, daemon down)"
    assert whoami(narrow)["state"] == "daemon_down"

    credkeep.run("revoke", "--all")
    assert prompt(narrow) == "none" and "revoked" in whoami(narrow)["problem"]


def test_a_config_file_in_a_folder_for_clients_is_the_users_own(home, whoami):
    own = home.write("clients/acme/config", home.config.read_text())
    assert whoami({"AWS_CONFIG_FILE": own, "AWS_PROFILE": "dev"})["id"] == "profile:dev"


def test_an_mfa_code_is_due_before_any_program_has_failed(credkeep, prompt):
    assert prompt(credkeep.variables("dev") | {"AWS_PROFILE": "guarded"}).endswith("(login due)")


def test_keys_that_have_expired_sign_nothing(credkeep, clock, home, whoami):
    def state():
        script = 'eval "$1"; credkeep whoami --json'
        return json.loads(home.run("sh", "-c", script, "sh", exports, check=False).stdout)

    exports = credkeep.run("env", "dev", "--keys").stdout
    assert (state()["id"], state()["via"], state()["signs"]) == (
        "profile:dev",
        "exported_keys",
        True,
    )
    clock.advance(2 * HOUR)
    assert (state()["state"], state()["signs"]) == ("invalid", False)


def test_a_grant_and_a_metadata_listener_are_named(credkeep, home, whoami):
    endpoint = credkeep.granted("prod")
    granted = {URL: endpoint.url, "AWS_CONTAINER_AUTHORIZATION_TOKEN": endpoint.token}
    metadata = credkeep.json("imds", "dev", "--format=json") | {"AWS_EC2_METADATA_DISABLED": None}
    for env, name in (granted, "prod"), (metadata, "dev"):
        assert f"/{name}/" in caller_identity(home, "boto3", env=env)["Arn"]
        assert whoami(env)["id"] == f"profile:{name}"
