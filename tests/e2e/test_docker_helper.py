"""The Docker credential helper and `token ecr`."""

import json
import tarfile

import pytest

from fakes.keys import ACCOUNT
from harness.needs import require_programs
from harness.paths import BINARY
from harness.podman import APP, Podman
from harness.profiles import role
from harness.sign_in import SESSION, exit_code, sso_profile
from harness.two_roles import role_profiles, write_two_roles
from harness.waiting import eventually

pytestmark = pytest.mark.usefixtures("network")
HOST = f"{ACCOUNT}.dkr.ecr.eu-west-1.amazonaws.com"
OTHER = "222222222222.dkr.ecr.us-west-2.amazonaws.com"


@pytest.fixture
def helper(network, credkeep, home, aws):
    write_two_roles(home, aws)
    folder = home.write("bin/empty", "").parent
    home.env["PATH"] = f"{folder}:{home.env['PATH']}"
    credkeep.run("use", "dev")
    printed = credkeep.run("docker-helper", "--dir", folder).stdout
    assert json.loads(printed) == {"credHelpers": {HOST: "credkeep"}}
    home.write(".docker/config.json", printed)

    def run(verb, text="", before=(), **options):
        return home.run(*before, "docker-credential-credkeep", verb, input=text, **options)

    return run


@pytest.fixture
def issued(helper, aws):
    """The call that a host's password came from."""

    def issued(host, **options):
        answer = json.loads(helper("get", f"{host}\n", **options).stdout)
        assert (answer["ServerURL"], answer["Username"]) == (host, "AWS")
        return aws.ecr.passwords[answer["Secret"]]

    return issued


def test_a_registry_has_its_own_id_or_the_callers(issued, helper, home):
    home.write_settings({f"registry {OTHER}": {"id": "prod"}})
    assert (issued(OTHER).caller.name, issued(OTHER).region) == ("prod", "us-west-2")
    assert issued(f"https://{HOST}/v2/").caller.name == "dev"
    assert issued(HOST, env={"AWS_PROFILE": "base"}).caller.name == "alice"
    narrow = issued(HOST, before=[BINARY, "exec", "prod", "--read-only", "--"]).caller
    assert narrow.name == "prod" and narrow.policies
    assert json.loads(helper("list").stdout) == {OTHER: "AWS"}


def test_a_broken_section_does_not_fall_back_to_the_callers_id(helper, home, aws):
    for fields, error in [({"profile": "prod"}, "not known"), ({"id": "prdo"}, "does not exist")]:
        home.write_settings({f"registry {HOST}": fields})
        result = helper("get", HOST, check=False)
        assert result.returncode == 1 and error in result.stderr
    assert aws.ecr.calls() == []
    home.write_settings(f"[registry {HOST}\nid = prod")
    assert "a header is broken" in helper("get", HOST).stderr


def test_a_password_is_cached_renewed_and_dropped_with_its_id(issued, credkeep, home, aws, clock):
    first = issued(HOST)
    assert aws.ecr.passwords[credkeep.run("token", "ecr").stdout.strip()] is first
    assert len(aws.ecr.calls()) == 1
    clock.advance(45 * 60)
    eventually(lambda: issued(HOST) is not first)
    home.replace(".aws/config", role_profiles(aws, dev="other"))
    assert issued(HOST).caller.name == "other"
    assert not any(password in credkeep.log() for password in aws.ecr.passwords)


def test_every_form_of_host_is_served(issued, credkeep, helper, aws):
    for host in "public.ecr.aws", "ecr-public.aws.com":
        assert issued(host).action == "ecr-public"
    public = credkeep.run("token", "ecr", "--public").stdout.strip()
    assert aws.ecr.passwords[public].action == "ecr-public"
    for host in "dkr.ecr-fips.us-east-2.amazonaws.com", "dkr-ecr.us-east-2.on.aws":
        assert issued(f"{ACCOUNT}.{host}").region == "us-east-2"
    china = f"{ACCOUNT}.dkr.ecr.cn-north-1.amazonaws.com.cn"
    assert "partition aws-cn" in helper("get", china, check=False).stderr
    assert issued(china, env={"AWS_PROFILE": "base"}).region == "cn-north-1"


def test_a_fips_registry_gets_its_password_from_the_fips_host(helper, aws):
    env = {"AWS_ENDPOINT_URL_ECR": None, "HTTPS_PROXY": aws.proxy.url}
    helper("get", f"{ACCOUNT}.dkr.ecr-fips.us-east-2.amazonaws.com", env=env, check=False)
    [host] = {call.parameters["host"] for call in aws.proxy.calls()}
    assert "ecr-fips.us-east-2." in host


def test_a_host_that_is_not_ecr_is_not_found(helper, credkeep, home, aws):
    lookalikes = [
        f"{HOST}.example.com",
        f"{HOST}:8443",
        f"{HOST}@example.com",
        f"example.com/{HOST}",
        f"example.com#{HOST}",
        f"x{HOST}",
        f"http://{HOST}",
        HOST.replace("eu-west-1", "s3"),
        HOST.replace("eu-west-1", "eu-west-1.s3"),
        HOST.replace("amazonaws", "amazon-aws"),
        f"{HOST}.cn",
        "public.ecr.aws.example.com",
    ]
    home.write_settings({f"registry {lookalikes[0]}": {"id": "dev"}})
    for host in ["https://index.docker.io/v1/", "", *lookalikes]:
        result = helper("get", host, check=False)
        assert result.returncode == 1
        assert result.stdout == "credentials not found in native keychain\n"
    assert "is not a host of ECR" in helper("get", lookalikes[0], check=False).stderr
    assert "is not a host of ECR" in credkeep.fails("docker-helper", lookalikes[0])
    assert "not ECR's is ignored" in credkeep.run("list").stderr
    assert aws.ecr.calls() == []


def test_docker_login_works_for_ecr_and_loses_no_other_password(helper):
    def store(host):
        return helper("store", json.dumps({"ServerURL": host, "Secret": "s"}), check=False)

    assert store(HOST).returncode == 0 and helper("erase", HOST).stdout == ""
    assert store("example.com").returncode == 1


# What a pull and a build ask docker-py for. Debian's docker-compose brings it.
DOCKER_PY = """
import docker.auth, json
config = docker.auth.load_config()
print(json.dumps([config.resolve_authconfig("public.ecr.aws"), config.get_all_credentials()]))
"""


@pytest.mark.parametrize(
    ("profile", "reason"),
    [("absent", "no such profile"), ("due", "credkeep login"), ("broken", "its own words")],
)
def test_docker_goes_on_without_a_password_and_shows_why(helper, home, profile, reason):
    require_programs("docker-compose")
    hosts = ["public.ecr.aws", HOST]
    home.write(".docker/config.json", json.dumps({"credHelpers": dict.fromkeys(hosts, "credkeep")}))
    broken = {"credential_process": home.write_script("broken", "echo its own words >&2; exit 1")}
    home.write_config(SESSION | {"profile due": sso_profile("Dev"), "profile broken": broken})

    result = home.run("/usr/bin/python3", "-c", DOCKER_PY, env={"AWS_PROFILE": profile})

    assert json.loads(result.stdout) == [None, dict.fromkeys(hosts)]
    assert reason in result.stderr


def test_only_a_private_registry_is_worth_an_mfa_prompt(helper, credkeep, home, aws):
    bob = aws.iam.add_user("bob")
    device = aws.iam.add_mfa_device(bob)
    guarded = role(aws, "guarded", "bob", mfa_serial=device.serial)
    home.write_config({"profile bob": bob.profile, "profile dev": guarded})

    def get(host):
        line = f"echo {host} | docker-credential-credkeep get"
        return credkeep.program_on_terminal("sh", "-c", line)

    public = get("public.ecr.aws")
    assert exit_code(public) == 1 and "credentials not found" in public.before
    private = get(HOST)
    private.expect_exact("MFA code for")
    private.sendline(device.next_code())
    assert exit_code(private) == 0


def test_nor_is_a_public_one_worth_a_dialog(helper, home, aws, alice, device):
    guarded = role(aws, "guarded", "own", mfa_serial=device.serial)
    home.write_config({"profile own": alice.profile, "profile dev": guarded})
    home.write_settings(f"prompt_command = {home.write_script('dialog', 'touch ~/asked')}")
    for host, asks in ("public.ecr.aws", False), (HOST, True):
        assert "credentials not found" in helper("get", host, check=False).stdout
        assert (home.path / "asked").exists() == asks


def test_a_refusal_names_the_permission(helper, aws):
    aws.ecr.inject("refuse", code="AccessDeniedException")
    assert "allow the profile ecr:GetAuthorizationToken" in helper("get", HOST, check=False).stderr


@pytest.mark.slow
@pytest.mark.timeout(300)
def test_podman_pushes_to_and_pulls_from_a_real_registry(helper, credkeep, home, aws):
    with tarfile.open(home.path / "root.tar", "w") as tar:
        tar.add(home.write("content", "hello"), "content")
    podman = Podman(home, home.path / "root.tar")
    podman.run("mount", "--bind", home.write("hosts", f"127.0.0.1 {HOST}\n"), "/etc/hosts")
    password = credkeep.run("token", "ecr", "prod").stdout
    users = home.write("users", home.run("htpasswd", "-Bin", "AWS", input=password).stdout)
    settings = {
        "version": "0.1",
        "storage": {"inmemory": {}},
        "http": {"addr": "127.0.0.1:80"},
        "auth": {"htpasswd": {"realm": "ecr", "path": str(users)}},
    }
    registry = home.start(["docker-registry", "serve", home.write("c.yml", json.dumps(settings))])
    registry.wait_for("listening on")
    image, plain = f"{HOST}/app", "--tls-verify=false"

    refused = podman.run(
        BINARY, "exec", "dev", "--", "podman", "push", plain, APP, image, check=False
    )
    assert "authentication required" in refused.stderr
    home.write_settings({f"registry {HOST}": {"id": "prod"}})
    podman.run("podman", "push", plain, APP, image)
    pushed = podman.run("podman", "inspect", "--format={{.Id}}", APP).stdout
    podman.run("podman", "rmi", "--all", "--force")
    assert podman.run("podman", "pull", "--quiet", plain, image).stdout == pushed
    assert len(aws.ecr.calls()) == 2


@pytest.mark.parametrize("password", ["hunter2", "hunter2/more"])
def test_a_password_in_a_host_is_not_repeated(helper, credkeep, password):
    server = f"https://my-ecr:{password}@{HOST}"
    error = credkeep.fails("docker-helper", server)
    assert "is not a host of ECR" in error
    assert "hunter2" not in error
    result = helper("get", server, check=False)
    assert result.stdout == "credentials not found in native keychain\n"
    assert "hunter2" not in result.stderr
