"""Who each real client signs as under `exec`, with a decoy `[default]` in both files."""

from itertools import product

import pytest

from fakes.eks import CLUSTER
from fakes.s3 import BUCKET
from harness.paths import PYTHON
from harness.profiles import KeyProgram, assumed, role
from harness.programs import HAVE_A_CHAIN, NAME_A_PROFILE, NEED_KEYS, Programs
from harness.sign_in import SESSION, sso_profile
from harness.times import HOUR

REGION = {"region": "us-east-1"}
# For each kind of id: the id, and the names behind its keys.
KINDS = {
    "role": ("dev", "alice dev"),
    "sso": ("portal", "sso-user Reader"),
    "long-term": ("base", "alice"),
    "process": ("vendor", "bob"),
}
# object_store signs an empty token header for any long-term keys that an endpoint gives it.
NEED_KEYS_IF_LONG_TERM = ["obstore", "deltalake"]
READ_AWS_PROFILE = ["boto3", "cli-v2", "js", "js-v2", "go", "rust", "java-v2", "pyarrow"]


@pytest.fixture
def programs(home, aws):
    return Programs(home, aws)


@pytest.fixture
def alice(aws):
    return aws.iam.add_user("alice")


@pytest.fixture(autouse=True)
def configure(home, aws, alice):
    """Writes the files. The argument adds profiles."""
    decoy = aws.iam.add_user("decoy").profile
    vendor = KeyProgram(home, aws.keys.issue(aws.iam.add_user("bob").identity, HOUR))
    aws.portal.assign("Reader")
    aws.portal.write_cache(home.path, "corp")
    home.write_credentials({"default": decoy, "base": alice.profile})
    usual = {
        "base": {},
        "dev": role(aws, "dev"),
        "prod": role(aws, "prod"),
        "portal": sso_profile("Reader"),
        "vendor": vendor.profile,
    }

    def write(more):
        profiles = {f"profile {name}": REGION | it for name, it in (usual | more).items()}
        home.write_config({"default": REGION | decoy} | SESSION | profiles)

    write({})
    return write


def with_variable(profile, command):
    return ["env", f"AWS_PROFILE={profile}", *command]


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("client", HAVE_A_CHAIN)
def test_each_client_signs_as_each_kind_of_id(programs, client, kind):
    id, signer = KINDS[kind]
    keys = ["--keys"] if kind == "long-term" and client in NEED_KEYS_IF_LONG_TERM else []
    programs.run(programs.command(client), id, *keys)
    assert programs.signers() == {signer}
    if kind == "long-term":
        assert programs.security_tokens() == {None}


@pytest.mark.parametrize("client", ["js-v2", "java-v1", "pyarrow", "polars", "terraform"])
def test_the_decoy_signs_without_credkeep(programs, client):
    programs.run(programs.command(client))
    assert programs.signers() == {"decoy"}


@pytest.mark.parametrize("kind", ["role", "long-term"])
@pytest.mark.parametrize("client", NEED_KEYS)
def test_keys_serve_a_client_that_no_chain_reaches(programs, client, kind):
    id, signer = KINDS[kind]
    programs.run(programs.command(client), id, "--keys")
    assert programs.signers() == {signer}
    assert (programs.security_tokens() == {None}) == (kind == "long-term")


@pytest.mark.parametrize("profile", ["dev", "prod"])
@pytest.mark.parametrize("client", NAME_A_PROFILE)
def test_a_client_that_names_a_profile_gets_it(programs, client, profile):
    # SharedIniFileCredentials needs a source in the file, which the id's own profile has not.
    keys = ["--keys"] if (client, profile) == ("js-v2", "dev") else []
    programs.run(programs.command(client, profile), "dev", *keys)
    assert programs.signers() == {f"alice {profile}"}


@pytest.mark.parametrize("client", READ_AWS_PROFILE)
def test_aws_profile_names_another_profile(programs, client):
    programs.run(with_variable("prod", programs.command(client)), "dev")
    assert programs.signers() == {"alice prod"}


@pytest.mark.parametrize("profile", ["refused", "missing"])
@pytest.mark.parametrize("client", ["boto3", "js", "js-v2", "java-v1", "java-v2", "pyarrow"])
def test_a_failed_aws_profile_does_not_become_the_id(programs, aws, configure, client, profile):
    configure(
        {"refused": {"role_arn": aws.iam.add_role("no", trusts=[]), "source_profile": "base"}}
    )
    result = programs.run(with_variable(profile, programs.command(client)), "dev", check=False)
    # pyarrow goes on unsigned.
    assert programs.signers() <= {"MissingAuthenticationToken"}
    assert result.returncode != 0
    assert assumed(aws)[0] == "dev"


# JS v3 passes over a missing profile that only its code names, which no daemon can see.
@pytest.mark.parametrize(
    ("client", "profile"),
    [
        *product(["cli-v2", "js-v2", "terraform", "rclone"], ["refused", "missing"]),
        ("js", "refused"),
    ],
)
def test_a_failed_named_profile_does_not_become_the_id(programs, aws, configure, client, profile):
    configure(
        {"refused": {"role_arn": aws.iam.add_role("no", trusts=[]), "source_profile": "base"}}
    )
    result = programs.run(programs.command(client, profile), "dev", check=False)
    assert programs.signers() == set()
    assert result.returncode != 0
    assert assumed(aws)[0] == "dev"


@pytest.mark.parametrize("client", ["go", "rust", "js"])
def test_a_mistyped_profile_variable_does_not_become_the_id(programs, configure, client):
    configure({})
    result = programs.run(
        ["env", "AWS_PROFILE=prdo", *programs.command(client)], "dev", check=False
    )
    assert programs.signers() == set()
    assert result.returncode != 0


@pytest.mark.parametrize("client", ["cli-v2", "js", "terraform"])
@pytest.mark.parametrize("id", ["dev", "base"])
def test_a_role_on_the_key_variables_is_assumed_from_the_id(programs, aws, configure, client, id):
    spoke = role(aws, "spoke", None) | {"credential_source": "Environment", "external_id": "ab"}
    configure({"spoke": spoke, "leaf": role(aws, "leaf", "spoke")})
    # Keys from before the `exec` are not the program's.
    before = aws.iam.add_user("carol").variables if client == "js" else {}
    for profile in "spoke", "leaf":
        programs.run(programs.command(client, profile), id, env=before)
    source = KINDS["role" if id == "dev" else "long-term"][1]
    assert programs.signers() == {f"{source} spoke", f"{source} spoke leaf"}


def test_keys_under_their_old_names_do_not_beat_the_id(programs, aws):
    keys = aws.iam.add_user("carol").variables
    env = {name.replace("AWS_", "AMAZON_"): value for name, value in keys.items()}
    programs.run(programs.command("js-v2"), "dev", env=env)
    assert programs.signers() == {"alice dev"}


def test_a_bedrock_token_does_not_beat_the_id(programs, credkeep, home):
    token = {"AWS_BEARER_TOKEN_BEDROCK": "bedrock-api-key-mine"}
    script = (
        "import boto3, sys; client = boto3.client('bedrock', 'us-east-1');"
        "client.meta.events.register('before-send', lambda request, **_:"
        " sys.exit(request.headers['Authorization'].decode()));"
        "client.list_foundation_models()"
    )
    sent = [
        programs.run([PYTHON, "-c", script], *it, env=token, check=False) for it in ([], ["dev"])
    ]
    assert [it.stderr.split()[0] for it in sent] == ["Bearer", "AWS4-HMAC-SHA256"]

    doctor = credkeep.run("doctor", env=credkeep.variables("dev") | token, check=False)
    assert "SDKs prefer AWS_BEARER_TOKEN_BEDROCK" in doctor.stdout and doctor.returncode == 1
    assert "api-key" not in doctor.stdout + credkeep.run("env", "dev", env=token).stdout
    undo = 'eval "$(credkeep env dev)"; eval "$(credkeep env --unset)"; printenv $0'
    assert home.run("sh", "-c", undo, *token, env=token).stdout == "bedrock-api-key-mine\n"


def test_terraform_over_several_accounts_costs_one_code(programs, credkeep, aws, alice, configure):
    device = aws.iam.add_mfa_device(alice)
    accounts = {"dev": "2" * 12, "test": "3" * 12, "prod": "4" * 12}
    source = {"source_profile": "base", "mfa_serial": device.serial}
    configure(
        {
            name: {"role_arn": aws.iam.add_role(name, account, mfa_required=True), **source}
            for name, account in accounts.items()
        }
    )
    credkeep.run("login", "dev", "--mfa-code", device.next_code())

    programs.run(programs.terraform(None, *accounts, *accounts), "dev")

    assert programs.signers() == {f"alice mfa-session {name}" for name in accounts}
    assert sorted(assumed(aws)) == sorted(accounts)
    assert sum("TokenCode" in call.parameters for call in aws.sts.calls()) == 1


def test_a_kubeconfig_saved_under_exec_works_outside(programs, credkeep):
    programs.run(programs.cli_v2("eks", "update-kubeconfig", "--name", CLUSTER), "dev")
    credkeep.run("stop")
    assert "assumed-role/dev/" in programs.run(programs.kubectl()).stdout
    assert programs.signers() == {"alice dev"}


@pytest.mark.parametrize("client", ["cli", "cli-v2"])
def test_another_stores_region_and_endpoint_are_kept(programs, home, configure, client):
    configure({"base": {"region": "auto", "endpoint_url": programs.s3.url}})
    del home.env["AWS_ENDPOINT_URL_S3"]
    aws = programs.cli_v2() if client == "cli-v2" else [PYTHON, "-m", "awscli"]
    programs.run([*aws, "s3api", "list-objects-v2", "--bucket", BUCKET], "base")
    assert programs.signers() == {"alice"}
    assert [call.region for call in programs.s3.calls()] == ["auto"]


@pytest.mark.parametrize("client", ["pyarrow", "js-v2", "java-v1", "java-v2"])
def test_an_id_may_have_odd_characters(programs, aws, configure, client):
    configure({'"équipe a/50%"': role(aws, "odd")})
    programs.run(programs.command(client), "équipe a/50%")
    assert programs.signers() == {"alice odd"}
