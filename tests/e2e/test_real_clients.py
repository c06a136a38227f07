"""Unmodified SDKs and the AWS CLI get their identity from the daemon."""

import pytest

from harness.clients import COMMANDS, LongLivedClient, caller_identity
from harness.paths import BINARY, PYTHON
from harness.profiles import assumed, comes_to_serve, role, write_chain
from harness.times import MINUTE
from harness.waiting import eventually


@pytest.fixture
def rivals(home, aws):
    """Keys in every place that an SDK prefers to the endpoint."""
    alice = write_chain(home, aws)
    rival = aws.iam.add_user("rival")
    home.write_credentials({"base": alice.profile, "default": rival.profile})
    home.write_config(
        {
            "default": rival.profile,
            "profile hub": role(aws, "hub"),
            "profile dev": role(aws, "dev", "hub", region="eu-west-1"),
        }
    )
    home.write(".boto", {"Credentials": rival.profile})
    old_style = home.write("old-style", f"AWSAccessKeyId={rival.id}\nAWSSecretKey={rival.secret}\n")
    return rival.variables | {"AWS_PROFILE": "default", "AWS_CREDENTIAL_FILE": old_style}


def last_signer(aws):
    return aws.sts.calls("GetCallerIdentity")[-1].access_key_id


@pytest.mark.parametrize("client", COMMANDS)
def test_a_chained_role_beats_every_rival(credkeep, home, aws, rivals, client):
    assert "assumed-role/dev/" in caller_identity(home, client, "dev", rivals)["Arn"]
    assert aws.whose(last_signer(aws)) == ["alice", "hub", "dev"]
    assert assumed(aws) == ["hub", "dev"]


def test_the_rivals_win_without_the_generated_files(credkeep, home, rivals):
    variables = credkeep.variables("dev")
    del variables["BOTO_CONFIG"]
    assert caller_identity(home, "boto3", env=variables)["Arn"].endswith("user/rival")


@pytest.mark.parametrize("client", ["boto3", "js", "go", "rust"])
def test_long_term_keys_work_with_their_empty_token(credkeep, home, rivals, client):
    assert caller_identity(home, client, "base")["Arn"].endswith("user/alice")


@pytest.mark.parametrize("client", ["boto3", "js", "go", "rust"])
def test_process_serves_as_an_sdks_own_credential_process(credkeep, home, aws, client):
    write_chain(home, aws)
    with home.config.open("a") as config:
        config.write(f"[default]\ncredential_process = {BINARY} process dev\n")
    identity = caller_identity(home, client, env={"AWS_REGION": "us-east-1"})
    assert "assumed-role/dev/" in identity["Arn"]


def test_the_token_does_not_pass_a_proxy(credkeep, home, aws, rivals):
    credkeep.run("env", "dev")
    caller_identity(home, "rust", "dev", {"HTTP_PROXY": aws.proxy.url})
    assert credkeep.status()["port"] not in [call.parameters["port"] for call in aws.proxy.calls()]


def test_the_cli_keeps_the_profiles_output_and_region(credkeep, home, aws):
    write_chain(home, aws)
    home.write_config({"profile dev": role(aws, "dev", region="eu-north-1", output="text")})
    command = [PYTHON, "-m", "awscli", "sts", "get-caller-identity"]
    assert credkeep.run("exec", "dev", "--", *command, timeout=60).stdout.count("\t") == 2
    assert aws.sts.calls("GetCallerIdentity")[0].region == "eu-north-1"


@pytest.mark.parametrize("client", ["boto3", "go"])
def test_a_program_is_told_why_it_gets_no_credentials(credkeep, home, aws, client):
    """The JS SDK's default chain drops the reason of each provider."""
    write_chain(home, aws)
    variables = credkeep.variables("dev")
    home.write_config({"profile dev": role(aws, "dev", "bsae")})
    credkeep.run("list")
    result = home.run(*COMMANDS[client], env=variables, check=False, timeout=60)
    assert "did you mean" in result.stdout + result.stderr


def test_one_boto3_client_lives_through_a_renewal_a_rotation_and_a_kill(credkeep, home, aws, clock):
    alice = write_chain(home, aws)
    client = LongLivedClient(home, "boto3", "dev")
    endpoint = credkeep.endpoint("dev")

    def signer():
        assert "assumed-role/dev/" in client.call()["Arn"]
        return last_signer(aws)

    first = signer()
    clock.advance(45 * MINUTE)
    eventually(lambda: endpoint.key_id() != first)
    assert signer() == endpoint.key_id()

    base, rotated = credkeep.endpoint("base"), aws.iam.add_user("alice-rotated")
    home.replace(home.credentials, {"base": rotated.profile})
    aws.iam.deactivate(alice)
    comes_to_serve(base, rotated.id)
    clock.advance(20 * MINUTE)
    after_rotation = signer()
    assert aws.whose(after_rotation) == ["alice-rotated", "hub", "dev"]

    credkeep.kill()
    assert signer() == after_rotation
    credkeep.serve()
    clock.advance(20 * MINUTE)
    assert signer() == endpoint.key_id() != after_rotation


def test_moto_accepts_the_signature_of_each_hop_and_refuses_a_wrong_one(credkeep, home, moto):
    keys = moto.add_user("alice")
    arns = {name: moto.add_role(name) for name in ("hub", "dev")}
    home.write_credentials({"base": keys, "wrong": keys | {"aws_secret_access_key": "wrong"}})
    home.write_config(
        {
            "profile hub": {"role_arn": arns["hub"], "source_profile": "base"},
            "profile dev": {"role_arn": arns["dev"], "source_profile": "hub", "external_id": "xx"},
            "profile forged": {"role_arn": arns["hub"], "source_profile": "wrong"},
        }
    )
    assert "assumed-role/dev/" in caller_identity(home, "boto3", "dev")["Arn"]
    # moto nests its error code one level deeper than STS does, so only the status is read.
    assert "403" in credkeep.fails("env", "forged")
