"""The presigned tokens, with AWS's own generators as the oracle."""

import json
from base64 import b64decode, urlsafe_b64decode
from fnmatch import fnmatch
from urllib.parse import parse_qsl

import pytest
from moto.iam.aws_managed_policies import aws_managed_policies_data

from fakes.eks import CLUSTER
from harness.paths import BINARY, CLIENTS, PYTHON
from harness.profiles import role, seconds
from harness.programs import Programs
from harness.sign_in import exit_code
from harness.two_roles import write_two_roles

EKS = ["token", "eks", "--cluster", CLUSTER]
GROUP = "client.authentication.k8s.io"


@pytest.fixture(autouse=True)
def alice(home, aws):
    return write_two_roles(home, aws)


def parts(url):
    base, _, query = url.strip().partition("?")
    return base, dict(parse_qsl(query))


def eks_parts(printed):
    prefix, _, encoded = json.loads(printed)["status"]["token"].partition(".")
    assert prefix == "k8s-aws-v1" and "=" not in encoded
    return parts(urlsafe_b64decode(f"{encoded}==").decode())


def signer(aws, printed):
    return aws.identity(eks_parts(printed)[1]["X-Amz-Credential"].partition("/")[0])


def test_a_token_is_of_the_grants_profile_where_its_name_now_means_another(credkeep, home, aws):
    for folder, user in ("repo", "ann"), ("repo/sub", "bob"):
        home.write(f"{folder}/cfg", {"profile ci": aws.iam.add_user(user).profile})
    line = f"cd sub; credkeep {' '.join(EKS)}"
    options = {"env": {"AWS_CONFIG_FILE": "cfg"}, "cwd": home.path / "repo"}
    printed = credkeep.run("exec", "ci", "--", "sh", "-c", line, **options).stdout
    assert signer(aws, printed).name == "ann"


def by_the_cli(home, aws, query, *arguments):
    """With the keys and the time of a token of ours."""
    key = aws.keys.issued[query["X-Amz-Credential"].partition("/")[0]]
    command = [PYTHON, CLIENTS / "aws_at.py", query["X-Amz-Date"], *arguments]
    return home.run(*command, env=key.variables).stdout


@pytest.mark.parametrize(
    ("id", "region", "variable"),
    [
        ("dev", "eu-west-1", None),
        ("base", "us-east-1", "AWS_STS_REGIONAL_ENDPOINTS=regional"),
        ("base", "cn-north-1", "AWS_STS_REGIONAL_ENDPOINTS=regional"),
        ("base", "us-east-2", "AWS_USE_FIPS_ENDPOINT=true"),
        ("base", "eu-west-2", "AWS_USE_DUALSTACK_ENDPOINT=true"),
    ],
)
def test_an_eks_token_is_the_clis(id, region, variable, credkeep, home, aws):
    if variable:
        # Bare keys are only signed with. The proxy would see any call.
        del home.env["AWS_ENDPOINT_URL_STS"]
        home.env |= dict([variable.split("=")]) | {"HTTPS_PROXY": aws.proxy.url}
    ours = eks_parts(credkeep.run(*EKS, id, "--region", region).stdout)
    options = ["--cluster-name", CLUSTER, "--region", region]
    assert eks_parts(by_the_cli(home, aws, ours[1], "eks", "get-token", *options)) == ours
    assert aws.proxy.calls() == []


@pytest.mark.parametrize(
    ("id", "host", "port", "user"),
    [
        ("dev", "db.abc.eu-west-1.rds.amazonaws.com", "5432", "app"),
        ("base", "10.0.0.7", "3306", "jane doe+1&x=é/~"),
        ("base", "db.example.com", "443", "app"),
    ],
)
def test_an_rds_token_is_the_clis(id, host, port, user, credkeep, home, aws):
    options = ["--port", port, "--region", "eu-west-1"]
    ours = parts(credkeep.run("token", "rds", id, "--host", host, "--user", user, *options).stdout)
    theirs = ["rds", "generate-db-auth-token", "--hostname", host, "--username", user, *options]
    assert parts(by_the_cli(home, aws, ours[1], *theirs)) == ours


def fields_of(kind, printed):
    token = printed.removesuffix("\n")
    if kind == "bedrock":
        assert token.startswith("bedrock-api-key-")
        token = b64decode(token.removeprefix("bedrock-api-key-"), validate=True).decode()
        assert token.endswith("&Version=1")
    if kind == "msk":
        assert not set(token) & set("=+/")
        token = urlsafe_b64decode(f"{token}==").decode()
    base, query = parts(token)
    # It is not signed, and names whoever made the token.
    assert bool(query.pop("User-Agent", None)) == (kind == "msk")
    return base, query


@pytest.mark.parametrize(
    ("id", "region", "line"),
    [
        ("dev", "eu-west-1", "bedrock"),
        ("base", "us-west-2", "bedrock"),
        ("dev", "eu-west-1", "msk"),
        ("base", "cn-north-1", "msk"),
        ("dev", "eu-west-1", "dsql --host=abc.dsql.eu-west-1.on.aws"),
        ("base", "us-east-2", "dsql --host=abc.dsql.us-east-2.on.aws --admin"),
        ("dev", "eu-west-1", "elasticache --cache=My-Carts --user=App-1"),
        ("base", "eu-west-2", "elasticache --cache=us-east-1 --user=default.iam-user --serverless"),
    ],
)
def test_a_token_is_that_of_aws_own_generator(id, region, line, credkeep, home, aws):
    kind, *options = line.split()
    result = credkeep.run("token", kind, id, *options, "--region", region)
    ours = fields_of(kind, result.stdout)
    key = aws.keys.issued[ours[1]["X-Amz-Credential"].partition("/")[0]]
    generator = [PYTHON, CLIENTS / "aws_token.py", region, kind, "--at", ours[1]["X-Amz-Date"]]

    assert fields_of(kind, home.run(*generator, *options, env=key.variables).stdout) == ours
    assert key.identity.name == {"dev": "dev", "base": "alice"}[id]
    assert result.stderr == ""
    assert f"(token {kind})" in credkeep.run("audit").stdout


NEEDS = {
    "rds --host=db --port=1 --user=u": ["rds-db:connect"],
    "dsql --host=db": ["dsql:DbConnect"],
    "dsql --host=db --admin": ["dsql:DbConnectAdmin"],
    "elasticache --cache=c --user=u": ["elasticache:Connect"],
    "msk": ["kafka-cluster:Connect"],
    "bedrock": ["bedrock:CallWithBearerToken"],
    "ecr": ["ecr:GetAuthorizationToken"],
    "ecr --public": ["ecr-public:GetAuthorizationToken", "sts:GetServiceBearerToken"],
    "codeartifact --domain=shop": [
        "codeartifact:GetAuthorizationToken",
        "sts:GetServiceBearerToken",
    ],
}


def test_a_policy_that_cannot_allow_a_token_draws_a_note(credkeep, home):
    def said(line, *policy):
        command = ["exec", "dev", *policy, "--", BINARY, "token", *line.split()]
        return credkeep.run(*command, check=False).stderr

    def allowing(actions):
        statement = {"Effect": "Allow", "Action": actions, "Resource": "*"}
        return "--policy", home.write("policy", json.dumps({"Statement": [statement]}))

    managed = json.loads(aws_managed_policies_data)["ReadOnlyAccess"]["Document"]["Statement"]
    patterns = [action.lower() for statement in managed for action in statement["Action"]]
    read_only = "--policy-arn", "arn:aws:iam::aws:policy/ReadOnlyAccess"

    for line, needs in NEEDS.items():
        assert said(line, *allowing(needs)) == ""
        assert f"does not allow {' or '.join(needs)}," in said(line, *allowing("s3:*"))
        lacks = [it for it in needs if not any(fnmatch(it.lower(), one) for one in patterns)]
        note = said(line, *read_only)
        assert f"does not allow {' or '.join(lacks)}," in note if lacks else note == ""
    assert said("msk", "--policy-arn", "arn:aws:iam::111111111111:policy/own") == ""


def test_a_database_in_another_region_draws_a_note(credkeep):
    host = "--host=abc.dsql.us-east-2.on.aws"
    assert "add --region us-east-2" in credkeep.run("token", "dsql", "dev", host).stderr
    options = ["--host=db.abc.us-west-2.rds.amazonaws.com", "--port=5432", "--user=app"]
    assert "add --region us-west-2" in credkeep.run("token", "rds", "dev", *options).stderr


def test_real_kubectl_works_with_the_printed_entry_and_follows_the_workspace(credkeep, home, aws):
    programs = Programs(home, aws)
    server = programs.kubernetes
    config = f"""apiVersion: v1
kind: Config
current-context: it
contexts: [{{name: it, context: {{cluster: it, user: credkeep-{CLUSTER}}}}}]
clusters:
- {{name: it, cluster: {{server: "{server.url}", certificate-authority: {server.ca_bundle}}}}}
users:
"""

    def who(*exec_arguments):
        answer = json.loads(programs.run(programs.kubectl(), *exec_arguments).stdout)
        return answer["username"].split("/")[1]

    home.write(".kube/config", config + credkeep.run(*EKS, "--kubeconfig").stdout)
    for id in "dev", "prod":
        credkeep.run("use", id)
        assert who() == id
    assert who("dev") == "dev"
    home.write(".kube/config", config + credkeep.run(*EKS, "dev", "--kubeconfig").stdout)
    assert who() == "dev"
    # As under an IDE.
    programs.run(programs.kubectl(), env={"PATH": "/usr/bin:/bin"})
    assert len(aws.sts.calls("AssumeRole")) == 2


def test_the_expiry_is_never_later_than_that_of_the_credentials(credkeep, aws, clock):
    def expiry(printed):
        return seconds(json.loads(printed)["status"]["expirationTimestamp"])

    assert 800 < expiry(credkeep.run(*EKS, "dev").stdout) - clock.now() <= 840
    aws.sts.lifetime = 300
    printed = credkeep.run(*EKS, "prod").stdout
    [key] = (key for key in aws.keys.issued.values() if key.identity.name == "prod")
    assert expiry(printed) == key.expires


@pytest.mark.parametrize(
    ("info", "version"),
    [(None, "v1beta1"), (json.dumps({"apiVersion": f"{GROUP}/v1"}), "v1"), ("{", "v1beta1")],
)
def test_the_api_version_is_kubectls(info, version, credkeep):
    result = credkeep.run(*EKS, "dev", env={"KUBERNETES_EXEC_INFO": info})
    assert json.loads(result.stdout)["apiVersion"] == f"{GROUP}/{version}"
    assert ("warning" in result.stderr) == (info == "{")


def test_a_code_is_asked_for_though_kubectls_input_is_a_pipe(credkeep, home, aws, alice):
    device = aws.iam.add_mfa_device(alice)
    home.write_config({"profile dev": role(aws, "dev", mfa_serial=device.serial)})
    programs = Programs(home, aws)
    server = programs.kubernetes
    home.write(".kube/config", "users:\n" + credkeep.run(*EKS, "dev", "--kubeconfig").stdout)
    options = f"--server={server.url}", f"--certificate-authority={server.ca_bundle}"
    kubectl = *map(str, programs.kubectl()), *options, f"--user=credkeep-{CLUSTER}"

    terminal = credkeep.program_on_terminal("sh", "-c", 'echo data | "$@"', "sh", *kubectl)
    terminal.expect("MFA code")
    terminal.sendline(device.next_code())
    terminal.expect("assumed-role/dev/")
    assert exit_code(terminal) == 0


def test_with_no_id_it_signs_as_an_sdk_would(credkeep, home, aws):
    folders = {id: home.write(f"{id}/file", "").parent for id in ("dev", "prod")}
    for id, folder in folders.items():
        credkeep.run("use", id, cwd=folder)
    moved = ["env", f"--chdir={folders['prod']}", BINARY, *EKS]
    followed = credkeep.run("exec", "--follow", "--", *moved, cwd=folders["dev"])
    assert signer(aws, followed.stdout).name == "dev"
    keyed = credkeep.run(*EKS, cwd=folders["dev"], env=aws.iam.add_user("bob").variables)
    assert signer(aws, keyed.stdout).name == "bob"
    assert signer(aws, credkeep.run("exec", "dev", "--keys", "--", *moved).stdout).name == "dev"


def test_under_exec_the_token_has_its_region_and_policy(credkeep, aws):
    printed = credkeep.run("exec", "dev", "--read-only", "--region=us-west-2", "--", BINARY, *EKS)
    assert "/us-west-2/" in eks_parts(printed.stdout)[1]["X-Amz-Credential"]
    assert signer(aws, printed.stdout).policies


@pytest.mark.parametrize(
    ("arguments", "error"),
    [
        (["eks", "--cluster=a\nx-other: b"], "not a cluster's name"),
        (["eks", "--cluster=a\n", "--kubeconfig"], "not a cluster's name"),
        (["eks", "--cluster=arn:aws:eks:eu-west-1:1:cluster/a"], "not its ARN"),
        (["rds", "--host=a@b.example/?", "--port=1", "--user=u"], "not a host's name"),
        (["rds", "--host=db", "--port=1", "--user=a\nb"], "not a database user's name"),
        (["rds", "--host=db", "--port=0", "--user=u"], "invalid value"),
        (["dsql", "--host=https://abc.dsql.eu-west-1.on.aws"], "with no scheme"),
        (["dsql", "--host={region}"], "not a host's name"),
        (["elasticache", "--cache=c.abc.euw1.cache.amazonaws.com", "--user=u"], "not its endpoint"),
        (["elasticache", "--cache=c", "--user=u&x=1"], "not an ElastiCache user's id"),
        (["codeartifact", "--domain=Shop&duration=9"], "not a CodeArtifact domain's name"),
        (["codeartifact", "--domain=shop", "--owner=me"], "not an account's number"),
    ],
)
def test_bad_input_gives_no_token(arguments, error, credkeep, aws):
    assert error in credkeep.fails("token", *arguments, "dev")
    assert aws.sts.calls() == []
