"""[connection NAME]: IAM users, the default chain, validation and explain."""

import itertools
import json

import pytest

from harness.clients import caller_identity
from harness.connections import ID, iam_fields, oauth_fields, served
from harness.waiting import eventually

CHAIN = {"UseDefaultSdkAuth": "true"}
CHAIN_STEPS = ["variables", "files", "web", "container", "instance"]


@pytest.fixture
def alice(aws):
    return aws.iam.add_user("alice")


@pytest.fixture
def role(aws):
    return aws.iam.add_role("billing")


def connect(home, fields):
    home.write_settings({"connection billing": fields})


def problems(credkeep):
    return {row["id"]: row["problem"] for row in credkeep.json("list", "--all", "--json")}


def trust_statement(explanation):
    policy = json.loads(explanation[explanation.index("\n{") :])
    assert policy["Version"] == "2012-10-17"
    [statement] = policy["Statement"]
    return statement


def test_an_iam_user_assumes_the_role_with_the_external_id_in_the_region(
    home, credkeep, aws, alice
):
    role = aws.iam.add_role("finance/eu/billing", external_id="tenant=7")
    connect(home, iam_fields(alice, role) | {"ExternalId": "tenant=7", "Region": "eu-west-2"})

    [row] = credkeep.json("list", "--json")
    assert (row["id"], row["region"], row["problem"]) == (ID, "eu-west-2", None)
    assert aws.sts.calls() == []
    assert ":assumed-role/billing/" in caller_identity(home, "boto3", ID)["Arn"]
    credkeep.run("check", ID, env={"AWS_REGION": "us-west-1"})

    assert served(credkeep, aws) == ["alice", "billing"]
    assert len(aws.sts.calls("AssumeRole")) == 1
    assert {call.region for call in aws.sts.calls()} == {"eu-west-2"}


@pytest.mark.parametrize(
    ("partition", "prefix"), [("aws-cn", "cn-"), ("aws-us-gov", "us-gov-"), ("aws-eusc", "eusc-")]
)
def test_a_role_is_assumed_in_its_own_partition(home, credkeep, aws, alice, partition, prefix):
    connect(home, iam_fields(alice, aws.iam.add_role("billing", partition=partition)))
    assert credkeep.json("check", ID, "--json")["arn"].startswith(f"arn:{partition}:")
    assert all(call.region.startswith(prefix) for call in aws.sts.calls())


def test_the_region_counts_for_the_hops_of_a_profile_too(home, credkeep, aws, alice, role):
    hop = {"role_arn": aws.iam.add_role("hop"), "source_profile": "dev", "region": "us-west-2"}
    home.write_credentials({"dev": alice.profile, "hop": hop})
    fields = {"RoleArn": f"[hop]{role}", "DefaultSdkAssumeRole": "true", "Region": "eu-west-2"}
    connect(home, CHAIN | fields)
    credkeep.run("check", ID, "--region", "ap-south-1")
    assert served(credkeep, aws) == ["alice", "hop", "billing"]
    assert {call.region for call in aws.sts.calls()} == {"eu-west-2"}


def test_names_and_booleans_match_in_any_case(home, credkeep, aws, alice, role):
    fields = {name.lower(): value for name, value in iam_fields(alice, role).items()}
    connect(home, fields | {"useiam": "TRUE", "USEOAUTH": "False", "OAuthUrl": ""})
    assert served(credkeep, aws) == ["alice", "billing"]


def test_a_connection_is_renewed_before_it_expires(home, credkeep, aws, clock, alice, role):
    connect(home, iam_fields(alice, role))
    endpoint = credkeep.endpoint(ID)
    first = endpoint.key_id()
    clock.advance(50 * 60)
    eventually(lambda: endpoint.key_id() != first)
    assert len(aws.sts.calls("AssumeRole")) == 2


def test_a_client_follows_an_edit_and_a_removal(home, credkeep, aws, alice, role):
    connect(home, iam_fields(alice, role))
    endpoint = credkeep.endpoint(ID)

    home.replace(
        home.settings, {"connection billing": iam_fields(alice, aws.iam.add_role("audit"))}
    )
    eventually(lambda: aws.whose(endpoint.key_id()) == ["alice", "audit"])

    home.replace(home.settings, "")
    eventually(lambda: endpoint.get().status == 400)


def test_exactly_one_method_must_be_on(home, credkeep, aws, alice, role):
    methods = ["UseDefaultSdkAuth", "UseIAM", "UseOAuth"]
    home.write_credentials({"default": alice.profile})
    complete = iam_fields(alice, role) | oauth_fields(aws, role)
    choices = {
        f"c{number}": dict(zip(methods, flags, strict=True))
        for number, flags in enumerate(itertools.product([True, False], repeat=3))
    }
    home.write_settings({f"connection {name}": complete | on for name, on in choices.items()})

    found = problems(credkeep)
    for name, flags in choices.items():
        on, problem = [method for method in methods if flags[method]], found[f"connection:{name}"]
        if len(on) == 1:
            assert problem is None
        else:
            assert ("more than one" if on else "no authentication method") in problem
            assert all(method in problem for method in methods)
            assert "method" in credkeep.fails("env", f"connection:{name}")
    assert aws.sts.calls() == aws.oauth.calls() == []


@pytest.mark.parametrize("absence", ["left out", "empty"])
def test_each_missing_field_is_named(home, credkeep, aws, alice, role, absence):
    assuming = CHAIN | {"DefaultSdkAssumeRole": "true", "RoleArn": role}
    cases = [
        (name, {key: value for key, value in fields.items() if key != name})
        for fields in (iam_fields(alice, role), oauth_fields(aws, role), assuming)
        for name in fields
        if fields[name] != "true"
    ]
    home.write_settings(
        {
            f"connection c{number}": rest | ({name: ""} if absence == "empty" else {})
            for number, (name, rest) in enumerate(cases)
        }
    )
    found = problems(credkeep)
    assert len(found) == 8
    for number, (name, _) in enumerate(cases):
        assert f"needs {name}" in found[f"connection:c{number}"]


@pytest.mark.parametrize(
    ("change", "expected"),
    [
        ({"ExternlId": "abc"}, "did you mean ExternalId?"),
        ({"Role_Arn": "abc"}, "did you mean RoleArn?"),
        ({"Region": "us-east-1,us-west-2"}, "Region is a list"),
        ({"Region": "us-east-1, us-west-2"}, "Region is a list"),
        ({"Region": '["us-east-1"]'}, "Region is a list"),
        ({"Region": "us-east1"}, "did you mean us-east-1?"),
        ({"Region": "cn-north-1"}, "partition"),
        ({"UseOAuth": "maybe"}, "UseOAuth is neither true nor false"),
        ({"RoleArn": "billing"}, "RoleArn"),
        ({"RoleArn": "arn:aws:iam::111111111111:user/alice"}, "RoleArn"),
        ({"RoleArn": "[dev arn:aws:iam::111111111111:role/billing"}, "RoleArn"),
        ({"ExternalId": "two words"}, "ExternalId"),
        ({"IAMUserAccessSecret": "file:~/absent"}, "~/absent"),
        ({"IAMUserAccessSecret": "env:ABSENT"}, "ABSENT"),
    ],
)
def test_a_bad_field_spoils_only_its_own_connection(home, credkeep, alice, role, change, expected):
    good = iam_fields(alice, role)
    home.write_settings({"connection billing": good | change, "connection good": good})
    found = problems(credkeep)
    assert expected in found[ID]
    assert "credkeep/config:" in found[ID]
    assert alice.secret not in found[ID]
    assert found["connection:good"] is None


def test_a_secret_on_a_line_of_its_own_is_not_repeated(home, credkeep):
    home.write_settings("[connection billing]\nUseIAM = true\nwJalrXUtnFEMI/K7MDENG=\n")
    assert "wJalr" not in problems(credkeep)[ID] + credkeep.fails("explain", ID)


def test_secrets_come_from_files_and_variables(home, credkeep, aws, alice, role):
    home.write("my secret", f"{alice.secret}\r\n")
    home.env["KEY_ID"] = alice.id
    references = {"IAMUserAccessKey": "env:KEY_ID", "IAMUserAccessSecret": "file:~/my secret"}
    connect(home, iam_fields(alice, role) | references)
    assert served(credkeep, aws) == ["alice", "billing"]


def test_changed_secret_files_are_picked_up(home, credkeep, aws, alice, role):
    references = {
        "IAMUserAccessKey": f"file:{home.write('keys/id', alice.id)}",
        "IAMUserAccessSecret": f"file:{home.write('keys/secret', alice.secret)}",
    }
    connect(home, iam_fields(alice, role) | references)
    endpoint = credkeep.endpoint(ID)

    bob = aws.iam.add_user("bob")
    home.replace("keys/id", bob.id)
    home.write("keys/secret", bob.secret)
    eventually(lambda: aws.whose(endpoint.key_id()) == ["bob", "billing"])


def test_a_literal_secret_that_others_can_read_is_warned_about(home, credkeep, alice, role):
    connect(home, iam_fields(alice, role))
    assert credkeep.run("list").stderr == ""
    home.settings.chmod(0o644)
    assert "chmod" in credkeep.run("list").stderr


def offer(home, aws, steps):
    """Sets up these steps of the default chain, each with an identity of the step's name."""
    if "variables" in steps:
        home.env |= aws.iam.add_user("variables").variables
    if "files" in steps:
        home.write_credentials({"default": aws.iam.add_user("files").profile})
    if "web" in steps:
        home.env["AWS_WEB_IDENTITY_TOKEN_FILE"] = str(home.write("token", "web-token"))
        home.env["AWS_ROLE_ARN"] = aws.iam.add_role("web")
    if "container" in steps:
        aws.container.role = "container"
        home.env |= aws.container.variables
    if "instance" in steps:
        assert home.env["AWS_EC2_METADATA_SERVICE_ENDPOINT"] == aws.imds.url
        del home.env["AWS_EC2_METADATA_DISABLED"]


@pytest.mark.parametrize("first", CHAIN_STEPS)
def test_the_default_chain_serves_its_first_identity_as_it_is(home, credkeep, aws, role, first):
    offer(home, aws, CHAIN_STEPS[CHAIN_STEPS.index(first) :])
    connect(home, CHAIN | {"RoleArn": role})
    assert served(credkeep, aws)[-1] == first
    assert aws.sts.calls("AssumeRole") == []
    assert bool(aws.imds.calls()) == (first == "instance")


@pytest.mark.parametrize("step", CHAIN_STEPS)
def test_each_identity_of_the_default_chain_can_assume_the_role(home, credkeep, aws, step):
    offer(home, aws, [step])
    role = aws.iam.add_role("billing", external_id="tenant")
    connect(home, CHAIN | {"DefaultSdkAssumeRole": "true", "RoleArn": role, "ExternalId": "tenant"})
    assert served(credkeep, aws)[-2:] == [step, "billing"]


def test_the_default_chain_takes_aws_profile_before_default(home, credkeep, aws, alice):
    home.write_credentials({"default": aws.iam.add_user("other").profile, "dev": alice.profile})
    home.env["AWS_PROFILE"] = "dev"
    connect(home, CHAIN)
    assert served(credkeep, aws) == ["alice"]


def test_a_default_profile_with_only_a_region_is_passed_over(home, credkeep, aws):
    home.write_config({"default": {"region": "eu-west-1"}})
    offer(home, aws, ["instance"])
    connect(home, CHAIN)
    assert served(credkeep, aws) == ["instance"]


@pytest.mark.parametrize("assume", [False, True])
def test_the_profile_in_role_arn_beats_the_whole_chain(home, credkeep, aws, alice, role, assume):
    offer(home, aws, CHAIN_STEPS)
    home.write_config({'profile "my dev"': alice.profile})
    connect(home, CHAIN | {"RoleArn": f"[my dev]{role}", "DefaultSdkAssumeRole": assume})
    assert served(credkeep, aws) == (["alice", "billing"] if assume else ["alice"])


def test_a_missing_profile_in_role_arn_is_not_replaced_by_another(home, credkeep, aws, role):
    offer(home, aws, ["variables", "files"])
    connect(home, CHAIN | {"RoleArn": f"[gone]{role}"})
    assert '"gone" does not exist' in credkeep.fails("env", ID)


def test_the_profile_in_role_arn_counts_only_with_the_chain(home, credkeep, aws, alice, role):
    home.write_credentials({"dev": aws.iam.add_user("dev").profile})
    connect(home, iam_fields(alice, f"[dev]{role}"))
    assert served(credkeep, aws) == ["alice", "billing"]
    assert "counts only with UseDefaultSdkAuth" in credkeep.run("explain", ID).stderr


def test_an_empty_default_chain_is_a_problem(home, credkeep, aws):
    connect(home, CHAIN)
    assert "finds no credentials" in credkeep.fails("env", ID)
    assert aws.imds.calls() == []


def test_an_instance_without_a_role_is_a_clear_error(home, credkeep, aws):
    offer(home, aws, ["instance"])
    aws.imds.role = None
    connect(home, CHAIN)
    assert "role" in credkeep.fails("env", ID)


@pytest.mark.parametrize("kept", ["", "AWS_CONTAINER"], ids=["whole shell", "endpoint alone"])
def test_the_default_chain_never_loops_back(home, credkeep, aws, alice, kept):
    home.write_credentials({"dev": alice.profile})
    offer(home, aws, ["instance"])
    connect(home, CHAIN)
    exported = credkeep.variables("dev")
    credkeep.run("stop")

    shell = {name: value for name, value in exported.items() if name.startswith(kept)}
    assert aws.whose(credkeep.json("process", ID, env=shell)["AccessKeyId"]) == ["instance"]


def test_the_default_chain_refuses_the_daemons_own_metadata_listener(home, credkeep, aws, alice):
    home.write_credentials({"dev": alice.profile})
    offer(home, aws, ["instance"])
    connect(home, CHAIN)
    home.env |= credkeep.json("imds", "dev", "--format", "json")
    credkeep.run("stop")
    assert "loop" in credkeep.fails("process", ID)


def test_the_default_chain_follows_the_shared_files(home, credkeep, aws, alice):
    offer(home, aws, ["container"])
    connect(home, CHAIN)
    endpoint = credkeep.endpoint(ID)
    home.write_credentials({"default": alice.profile})
    eventually(lambda: endpoint.key_id() == alice.id)


def test_a_default_profile_that_asks_for_the_connection_is_a_loop(home, credkeep):
    home.write_config({"default": {"credential_process": f"credkeep process {ID}"}})
    connect(home, CHAIN)
    error = credkeep.fails("env", ID)
    assert "loop" in error or "itself" in error


def test_explain_names_both_identities(home, credkeep, alice, role):
    connect(home, iam_fields(alice, role))
    result = credkeep.run("explain", ID)
    assert f"originating identity: {alice.identity.arn}\n" in result.stdout
    assert f"destination identity: {role}\n" in result.stdout
    assert "trust policy" not in result.stdout
    assert alice.secret not in result.stdout + result.stderr


def test_explain_says_when_the_role_is_not_used(home, credkeep, alice, role):
    home.write_credentials({"default": alice.profile})
    connect(home, CHAIN | {"RoleArn": role})
    assert f"destination identity: {alice.identity.arn}" in credkeep.run("explain", ID).stdout


@pytest.mark.parametrize("external_id", [None, "tenant"])
def test_explain_gives_the_trust_policy_that_a_user_needs(home, credkeep, aws, alice, external_id):
    role = aws.iam.add_role("billing", trusts=["nobody"])
    connect(home, iam_fields(alice, role) | {"ExternalId": external_id or ""})
    condition = {"Condition": {"StringEquals": {"sts:ExternalId": external_id}}}
    assert trust_statement(credkeep.run("explain", ID).stdout) == {
        "Effect": "Allow",
        "Principal": {"AWS": alice.identity.arn},
        "Action": "sts:AssumeRole",
        **(condition if external_id else {}),
    }


def test_the_hint_of_a_denial_is_the_command_that_explains_it(home, credkeep, aws, alice):
    connect(home, iam_fields(alice, aws.iam.add_role("billing", trusts=["nobody"])))
    assert f"credkeep explain {ID}" in credkeep.fails("env", ID)


def test_the_trust_policy_names_an_instance_role_and_not_its_session(home, credkeep, aws):
    offer(home, aws, ["instance"])
    role = aws.iam.add_role("billing", trusts=["nobody"])
    connect(home, CHAIN | {"DefaultSdkAssumeRole": "true", "RoleArn": role})
    principal = trust_statement(credkeep.run("explain", ID).stdout)["Principal"]
    assert principal == {"AWS": "arn:aws:iam::111111111111:role/instance"}


@pytest.mark.parametrize("audience", ["api://aws", ["api://aws"]])
def test_explain_gives_the_trust_policy_that_an_oauth_client_needs(home, credkeep, aws, audience):
    aws.oauth.claims = {"iss": "https://idp.example/oauth2/default", "aud": audience}
    connect(home, oauth_fields(aws, "arn:aws:iam::222222222222:role/untrusting"))
    explanation = credkeep.run("explain", ID).stdout

    provider = "idp.example/oauth2/default"
    assert f"originating identity: the OAuth client of {aws.oauth.token_url}" in explanation
    assert trust_statement(explanation) == {
        "Effect": "Allow",
        "Principal": {"Federated": f"arn:aws:iam::222222222222:oidc-provider/{provider}"},
        "Action": "sts:AssumeRoleWithWebIdentity",
        "Condition": {"StringEquals": {f"{provider}:aud": "api://aws"}},
    }
    assert aws.oauth.tokens[0] not in explanation


def test_bad_keys_are_not_blamed_on_the_trust_policy(home, credkeep, aws, alice, role):
    aws.iam.deactivate(alice)
    connect(home, iam_fields(alice, role))
    explanation = credkeep.run("explain", ID).stdout
    assert "InvalidClientTokenId" in explanation
    assert "trust policy" not in explanation
