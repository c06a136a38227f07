"""`--read-only`, `--policy` and `--policy-arn`: no way in gives wider credentials."""

import json
import re
from dataclasses import replace

import pytest

from fakes.keys import role_identity
from harness.clients import COMMANDS
from harness.endpoint import Endpoint
from harness.paths import BINARY, ROOT
from harness.profiles import KeyProgram, role
from harness.programs import HAVE_A_CHAIN, Programs
from harness.sign_in import SESSION, sso_profile
from harness.two_roles import role_profiles, write_two_roles
from harness.waiting import eventually

READ_ONLY = ("arn:aws:iam::aws:policy/ReadOnlyAccess",)
URL, TOKEN = "AWS_CONTAINER_CREDENTIALS_FULL_URI", "AWS_CONTAINER_AUTHORIZATION_TOKEN"
DOCUMENT = {"Statement": [{"Effect": "Allow", "Action": "s3:Get*", "Resource": "a b"}]}
COMPACT = json.dumps(DOCUMENT, separators=(",", ":"))


@pytest.fixture(autouse=True)
def alice(home, aws):
    return write_two_roles(home, aws)


@pytest.fixture
def policy(home):
    # Longer than STS takes, until its white space is gone.
    return str(home.write("policy.json", json.dumps(DOCUMENT, indent=200)))


def narrowed(credkeep, *arguments):
    variables = credkeep.json("env", *arguments, "--format=json")
    return Endpoint(variables[URL], variables[TOKEN])


@pytest.mark.parametrize("client", HAVE_A_CHAIN)
def test_every_client_signs_under_the_policy(client, home, aws, alice):
    home.write_credentials({"base": alice.profile, "default": alice.profile})
    programs = Programs(home, aws)
    programs.run(programs.command(client), "dev", "--read-only")
    assert programs.signers() == {"alice dev"}
    assert {call.caller.policies for call in programs.requests()} == {READ_ONLY}


@pytest.mark.parametrize("profile", ["prod", "base"])
def test_other_profiles_are_not_offered(profile, home, aws):
    programs = Programs(home, aws)
    result = programs.run(programs.command("cli", profile), "dev", "--read-only", check=False)
    assert "could not be found" in result.stderr and programs.requests() == []


def test_the_profiles_own_name_is_narrow_too(home, aws):
    programs = Programs(home, aws)
    programs.run(programs.command("cli", "dev"), "dev", "--read-only")
    assert [call.caller.policies for call in programs.requests()] == [READ_ONLY]


def test_a_tool_that_reads_the_real_files_does_not_get_round_it(home, aws):
    programs = Programs(home, aws)
    files = {"shared_config_files": ["~/.aws/config"]}
    files["shared_credentials_files"] = ["~/.aws/credentials"]
    terraform = programs.terraform_provider(**files)
    boto3 = [
        "env",
        "-u",
        "AWS_CONFIG_FILE",
        "-u",
        "AWS_SHARED_CREDENTIALS_FILE",
        *COMMANDS["boto3"],
    ]
    for command in terraform, boto3:
        result = programs.run(command, "dev", "--read-only", check=False)
        assert "dev-under-credkeep" in result.stdout + result.stderr
    assert programs.requests() == []
    assert all("PolicyArns.member.1.arn" in it.parameters for it in aws.sts.calls("AssumeRole"))


def test_a_token_for_kubectl_says_that_no_policy_limits_it(credkeep):
    token = [BINARY, "token", "eks", "--cluster=shop"]
    assert (
        "all the Kubernetes rights"
        in credkeep.run("exec", "dev", "--read-only", "--", *token).stderr
    )
    assert credkeep.run("exec", "dev", "--", *token).stderr == ""


def test_the_program_keeps_its_settings_and_can_save_one(credkeep, home, aws):
    home.write_config({"profile dev": role(aws, "dev", output="text"), "profile other": {"a": "b"}})
    programs = Programs(home, aws)
    read = programs.run(programs.cli_v2("configure", "get", "output"), "dev", "--read-only")
    assert read.stdout == "text\n"
    before = home.config.read_text()
    programs.run(programs.cli_v2("configure", "set", "output", "yaml"), "dev", "--read-only")
    eventually(lambda: home.config.read_text() == before.replace("text", "yaml"))


def test_each_policy_has_credentials_of_its_own(credkeep, aws, policy):
    arn = "arn:aws:iam::111111111111:policy/team/Mine"
    wanted = {
        (): (),
        ("--read-only",): READ_ONLY,
        ("--policy", policy): (COMPACT,),
        ("--policy", policy, "--policy-arn", arn): (COMPACT, arn),
    }
    endpoints = {options: narrowed(credkeep, "dev", *options) for options in wanted}
    assert {key: aws.identity(it.key_id()).policies for key, it in endpoints.items()} == wanted
    assert len(aws.sts.calls("AssumeRole")) == len(wanted)
    assert len(credkeep.status()["ids"]) == 2  # base and dev


def test_a_token_stays_narrow_through_any_url_edit_renewal_or_restart(credkeep, home, aws, clock):
    wide, narrow = narrowed(credkeep, "dev"), narrowed(credkeep, "dev", "--read-only")
    granted = credkeep.granted("dev", "--read-only")
    legacy = wide.url.partition("/v1/")[0] + "/v1/credentials/dev?region=us-west-2"

    def check():
        for token in narrow.token, granted.token:
            for url in wide.url, narrow.url, granted.url, legacy:
                assert aws.identity(Endpoint(url, token).key_id()).policies == READ_ONLY

    check()
    clock.advance(7200)
    check()
    home.replace(".aws/config", role_profiles(aws, dev="other"))
    credkeep.run("stop")
    credkeep.run("check", "dev")
    check()
    assert "profile:dev (read-only)" in credkeep.run("grant", "--list").stdout

    aws.portal.assign("Admin")
    aws.portal.write_cache(home.path, "corp")
    home.replace(".aws/config", SESSION | {"profile dev": sso_profile("Admin")})
    eventually(lambda: aws.identity(narrow.key_id()).scopes)
    assert aws.whose(wide.key_id())[-1] == "Admin"


def test_a_follower_stays_narrow_when_the_selection_changes(credkeep, aws):
    credkeep.run("use", "dev")
    follower = narrowed(credkeep, "--follow", "--read-only")
    credkeep.run("use", "prod")
    identity = aws.identity(follower.key_id())
    assert (identity.name, identity.policies) == ("prod", READ_ONLY)


def test_a_containers_file_is_narrow_and_apart_from_the_wide_one(credkeep, home, aws):
    for options, wanted in [((), ()), (("--read-only",), READ_ONLY), ((), ())]:
        text = credkeep.run("container", "dev", "--via=file", *options).stdout
        folder = home.path / re.search(r"source=([^,]+)", text)[1]
        key = json.loads((folder / "credentials.json").read_text())["AccessKeyId"]
        assert aws.identity(key).policies == wanted


def test_commands_under_the_exec_inherit_its_policy(credkeep, home, aws, policy):
    under = ["exec", "dev", "--read-only", "--", BINARY]
    named = ["process", "--named", "profile.prod"]
    for inner in (named, ["process", "prod"], ["exec", "prod", "--", BINARY, "process"]):
        assert aws.identity(credkeep.json(*under, *inner)["AccessKeyId"]).policies == READ_ONLY
    assert "policy already" in credkeep.fails(*under, "env", "--policy", policy)
    assert "damaged" in credkeep.fails("process", "dev", env={"CREDKEEP_POLICY": "?"})

    script = 'eval "$(credkeep env dev --read-only)"; eval "$(credkeep env --unset)"; "$@"'
    undone = home.run("sh", "-c", script, "sh", BINARY, "process", "dev").stdout
    assert aws.identity(json.loads(undone)["AccessKeyId"]).policies == ()


@pytest.mark.parametrize("id", ["web", "on-web"])
def test_each_folders_token_file_gives_its_own_narrow_session(id, credkeep, home, aws):
    web = role(aws, "web", None, web_identity_token_file="token")
    home.write_config({"profile web": web, "profile on-web": role(aws, "top", "web")})
    for name in "first", "second":
        folder = home.write(f"{name}/token", f"token-of-{name}").parent
        shell = credkeep.json("env", id, "--read-only", "--format=json", cwd=folder)
        key = Endpoint(shell[URL], shell[TOKEN]).key_id()
        assert (aws.whose(key)[0], aws.identity(key).policies) == (f"token-of-{name}", READ_ONLY)


@pytest.mark.parametrize(
    "kept", ["AWS_", "AWS_CONFIG_FILE", TOKEN + "_FILE", TOKEN + "$|CREDKEEP_HOME"]
)
def test_the_policy_holds_under_a_tool_that_passes_on_few_variables(kept, credkeep, home, aws):
    shell = home.environment(credkeep.json("env", "dev", "--read-only", "--format=json"))
    always = "PATH|HOME|CREDKEEP_TEST|AWS_ENDPOINT|AWS_EC2"
    env = {name: it if re.match(f"{kept}|{always}", name) else None for name, it in shell.items()}

    printed = credkeep.json("process", "prod", env=env)
    assert aws.identity(printed["AccessKeyId"]).policies == READ_ONLY
    token = credkeep.run("token", "rds", "--host=db", "--port=1", "--user=u", "dev", env=env)
    assert aws.identity(re.search(r"Credential=(\w+)", token.stdout)[1]).policies == READ_ONLY
    granted = credkeep.json("grant", "prod", "--json", env=env)
    endpoint = Endpoint(granted["urls"]["profile:prod"], granted["token"])
    assert aws.identity(endpoint.key_id()).policies == READ_ONLY
    assert "session policy" in credkeep.fails("rotate", "base", env=env)
    assert not (home.path / ".local").exists(), "a second daemon was started"


@pytest.mark.parametrize("id", ["base", "helped"])
def test_long_term_keys_are_federated(id, credkeep, home, aws, alice):
    home.write_config({"profile helped": KeyProgram(home, alice).profile})
    options = ["--read-only", "--keys", "--region=cn-north-1", "--format=json"]
    identity = aws.identity(credkeep.json("env", id, *options)["AWS_ACCESS_KEY_ID"])
    assert identity.arn.endswith(":federated-user/alice")
    assert identity.policies == ("arn:aws-cn:iam::aws:policy/ReadOnlyAccess",)


def test_a_web_identity_takes_the_policy(credkeep, home, aws):
    token = home.write("token", "a-web-token")
    home.write_config({"profile web": role(aws, "web", None, web_identity_token_file=token)})
    assert aws.identity(narrowed(credkeep, "web", "--read-only").key_id()).policies == READ_ONLY


def test_a_helpers_role_that_cannot_be_scoped_is_assumed_again(credkeep, home, aws, clock):
    aws.sts.inject("refuse", "GetScopedCredentials")
    arn = aws.iam.add_role("saml", trusts=["nobody"])
    session = aws.keys.issue(role_identity(arn, "me@example.com"), 3600)
    home.write_config({"profile saml": KeyProgram(home, session).profile})
    assert "let the role trust itself" in credkeep.fails("env", "saml", "--read-only")

    aws.iam.add_role("saml", trusts=[arn])
    identity = aws.identity(narrowed(credkeep, "saml", "--read-only").key_id())
    assert (identity.arn, identity.policies) == (session.identity.arn, READ_ONLY)


def test_the_fallback_widens_no_agent_and_no_policy_that_is_too_long(credkeep, home, aws):
    aws.sts.inject("refuse", "GetScopedCredentials")
    arn = aws.iam.add_role("saml")
    aws.iam.add_role("saml", trusts=[arn])
    session = aws.keys.issue(role_identity(arn, "me@example.com"), 3600)
    home.write_config({"profile saml": KeyProgram(home, session).profile})
    assert "which is wider" in credkeep.run("explain", "saml", "--read-only").stderr

    assert "reads of acm" in credkeep.run("agent", "saml", "--", "true").stderr
    [scoping], [assuming] = aws.sts.calls("GetScopedCredentials"), aws.sts.calls("AssumeRole")
    assert assuming.parameters["Policy"] == scoping.parameters["Policy"]
    assert "ReadOnlyAccess" not in str(assuming.parameters)

    many = [f"--allow=s3:PutObject=arn:aws:s3:::bucket-{number}/*" for number in range(10)]
    assert "too long" in credkeep.fails("env", "saml", *many)


@pytest.mark.parametrize("command", ["env", "exec", "grant", "container"])
def test_what_can_take_no_managed_policy_is_refused(command, credkeep, home, aws, alice):
    mfa = {"mfa_serial": aws.iam.add_mfa_device(alice).serial, **alice.profile}
    ceph = {"role_arn": "arn:aws:iam:::role/x", "source_profile": "base"}
    profiles = {"profile portal": sso_profile("Admin"), "profile mfa": mfa, "profile ceph": ceph}
    home.write_config(SESSION | profiles)
    for id, why in {"portal": "no managed", "mfa": "no managed", "ceph": "not AWS"}.items():
        assert why in credkeep.fails(command, id, "--policy-arn", *READ_ONLY)
    assert credkeep.json("grant", "--list", "--json") == [] and aws.sts.calls() == []


def test_a_login_under_a_policy_opens_the_whole_mfa_session(credkeep, home, aws, alice):
    device = aws.iam.add_mfa_device(alice)
    home.write_credentials(
        {"base": alice.profile, "mfa": alice.profile | {"mfa_serial": device.serial}}
    )
    login = [BINARY, "login", "mfa", "--mfa-code", device.next_code()]
    credkeep.run("exec", "dev", "--read-only", "--", *login)
    assert aws.whose(credkeep.fetch("mfa")["AccessKeyId"]) == ["alice", "mfa-session"]


def test_a_saved_session_that_is_no_roles_takes_no_managed_policy(credkeep, home, aws, alice):
    session = aws.keys.issue(replace(alice.identity, kind="session"), 3600)
    home.write_credentials({"saved": session.profile})
    assert "cannot be limited" in credkeep.fails("env", "saved", "--policy-arn", *READ_ONLY)


@pytest.mark.parametrize(
    ("text", "error"),
    [
        ("", "not JSON"),
        ("{\n'Statement': []}", "not JSON, at line 2"),
        ("[]", "has no Statement"),
        (json.dumps({"Statement": ["x" * 2048]}), "too long"),
        ('{"Statement": ["\u65e5"]}', "beyond U+00FF"),
        ('{"Statement": [{}]}', "mend the session policy"),
    ],
)
def test_a_bad_policy_runs_nothing(text, error, credkeep, home):
    path = home.write("bad.json", text.encode())
    assert error in credkeep.fails("exec", "dev", "--policy", path, "--", "touch", "ran")
    assert not (home.path / "ran").exists()


def test_bad_options_are_refused(credkeep, policy):
    assert "cannot read" in credkeep.fails("env", "dev", "--policy=absent")
    assert "not a policy's ARN" in credkeep.fails("env", "dev", "--policy-arn=ReadOnlyAccess")
    assert "not a policy's ARN" in credkeep.fails("env", "dev", "--policy-arn=")
    assert "cannot be used with" in credkeep.fails("env", "--read-only", "--policy", policy)


def test_a_stored_policy_opens_and_has_a_version_of_its_own(credkeep, home, aws):
    sample = (ROOT / "tests/fixtures/v2/state/grants.json").read_text()
    path = home.write(home.state / "grants.json", sample)
    [grant] = json.loads(sample)["grants"]
    credkeep.fetch("prod")
    url = f"http://127.0.0.1:{credkeep.status()['port']}/v1/id/profile.dev"
    assert aws.identity(Endpoint(url, grant["token"]).key_id()).policies == READ_ONLY
    assert json.loads(path.read_text())["version"] == 2
    credkeep.run("revoke", grant["name"])
    assert json.loads(path.read_text())["version"] == 1
