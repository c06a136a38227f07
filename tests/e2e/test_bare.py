"""`--bare`: the endpoint and the region alone, for the tools that the exported profile breaks."""

import json
import re

import pytest

from harness.clients import LongLivedClient
from harness.manual import PAGES
from harness.paths import INSTALLED
from harness.profiles import role
from harness.programs import Programs
from harness.sign_in import Browser, finish, sso_profile
from harness.times import HOUR
from harness.two_roles import write_two_roles


@pytest.fixture(autouse=True)
def alice(home, aws):
    return write_two_roles(home, aws)


@pytest.fixture
def programs(home, aws):
    return Programs(home, aws)


def set_by(credkeep, *options, **env):
    """The variables for SDKs, less those that point every test at the fakes."""
    text = credkeep.run("exec", "dev", *options, "--", "env", env=env).stdout
    return set(re.findall(r"(?m)^((?:AWS_(?!ENDPOINT|EC2)|BOTO)\w+)=", text))


ENDPOINT = {
    "AWS_CONTAINER_CREDENTIALS_FULL_URI",
    "AWS_CONTAINER_AUTHORIZATION_TOKEN",
    "AWS_CONTAINER_AUTHORIZATION_TOKEN_FILE",
    "AWS_REGION",
    "AWS_DEFAULT_REGION",
}


def test_only_the_endpoint_and_the_region_are_set(credkeep, home):
    assert set_by(credkeep, "--bare", AWS_PROFILE="prod") == ENDPOINT
    assert list(home.state.glob("clients/*/config*")) == []
    assert set_by(credkeep, "--", "credkeep", "exec", "dev", "--bare") == ENDPOINT
    home.write_settings("bare = true\nexport_region = false\n")
    assert set_by(credkeep) == ENDPOINT
    assert "AWS_PROFILE" in set_by(credkeep, "--bare=false")


def test_it_still_renews(credkeep, home, aws, clock):
    shell = credkeep.json("env", "dev", "--bare", "--format=json")
    program = LongLivedClient(home, "boto3", env=shell)
    assert credkeep.json("whoami", "--json", env=shell)["id"] == "profile:dev"
    for _ in range(2):
        assert "/dev/" in program.call()["Arn"]
        clock.advance(2 * HOUR)
    assert len({it.access_key_id for it in aws.sts.calls("GetCallerIdentity")}) == 2


@pytest.mark.parametrize(
    ("path", "header", "named"),
    [
        (".aws/credentials", "default", "[default] has aws_access_key_id (~/.aws/credentials:2)"),
        (".aws/config", "profile default", "has aws_access_key_id (~/.aws/config:2)"),
        (".aws/config", "DEFAULT", "[DEFAULT] has aws_access_key_id (~/.aws/config:2)"),
        (".boto", "Credentials", "~/.boto has keys"),
    ],
)
def test_what_would_beat_the_endpoint_is_refused(path, header, named, credkeep, home, alice):
    rest = (home.path / path).read_text() if (home.path / path).exists() else ""
    home.write(path, home.write("part", {header: alice.profile}).read_text() + rest)
    assert named in credkeep.fails("exec", "dev", "--bare", "--", "touch", "ran")
    assert not (home.path / "ran").exists()
    credkeep.run("exec", "dev", "--bare", "--keys", "--", "true")


def test_the_usual_credentials_file_counts_whatever_the_variable_says(credkeep, home, alice):
    env = {"AWS_SHARED_CREDENTIALS_FILE": home.write("other", {"base": alice.profile})}
    home.write_credentials({"default": alice.profile})
    assert "~/.aws/credentials:2" in credkeep.fails("env", "dev", "--bare", env=env)


def test_a_policy_is_refused(credkeep):
    assert "get round" in credkeep.fails("env", "dev", "--bare", "--read-only")
    inner = ["credkeep", "env", "dev", "--bare"]
    assert "get round" in credkeep.fails("exec", "dev", "--read-only", "--", *inner)


def test_an_endpoint_that_programs_will_not_see_is_named(credkeep, home, aws):
    home.write_config({"profile local": role(aws, "local", endpoint_url=aws.sts.url)})
    assert "AWS_ENDPOINT_URL" in credkeep.run("env", "local", "--bare").stderr


@pytest.fixture
def needs_bare(programs, credkeep):
    """The tool fails with this error, which doctor and the manual know, and works with --bare."""

    def check(command, id, error, **options):
        result = programs.run(command, id, check=False, **options)
        assert result.returncode != 0 and error in " ".join((result.stdout + result.stderr).split())
        assert error in credkeep.run("exec", id, "--", "credkeep", "doctor").stdout
        assert error in PAGES["troubleshooting"].text
        return programs.run(command, id, "--bare", **options)

    return check


@pytest.mark.slow
def test_serverless(needs_bare, programs, home, aws):
    service = {"service": "shop", "provider": {"name": "aws"}, "custom": {"in": "${aws:accountId}"}}
    home.write("serverless.json", json.dumps(service))
    # Serverless 3 has no setting for an endpoint.
    home.write(
        "endpoint.cjs",
        f"""require("{INSTALLED}/serverless/node_modules/aws-sdk").config
            .update({{ sts: {{ endpoint: "{aws.sts.url}" }} }});""",
    )
    quiet = {"SLS_TELEMETRY_DISABLED": "1", "SLS_NOTIFICATIONS_MODE": "off"}
    unproxied = dict.fromkeys(["HTTP_PROXY", "HTTPS_PROXY"])
    env = quiet | unproxied | {"NODE_OPTIONS": "--require ./endpoint.cjs"}
    command = [INSTALLED / "serverless/node_modules/.bin/serverless", "print"]
    needs_bare(command, "dev", "doesn't seem to be configured", env=env)
    assert programs.signers() == {"alice dev"}


def test_an_ansible_task_with_keys_of_its_own(needs_bare, programs, home, aws):
    carol = aws.iam.add_user("carol")
    module = "amazon.aws.aws_caller_info"
    tasks = [{module: {"access_key": carol.id, "secret_key": carol.secret}}, {module: {}}]
    play = home.write(
        "play.json", json.dumps([{"hosts": "localhost", "gather_facts": False, "tasks": tasks}])
    )
    env = {"ANSIBLE_COLLECTIONS_PATH": INSTALLED / "tools", "LC_ALL": "C.UTF-8"}
    command = [INSTALLED / "tools/bin/ansible-playbook", play]
    needs_bare(command, "dev", "Passing both a profile and access tokens is not supported", env=env)
    assert programs.signers() == {"carol", "alice dev"}


def test_terraforms_provider_with_the_real_config_file(needs_bare, programs):
    command = programs.terraform_provider(shared_config_files=["~/.aws/config"])
    needs_bare(command, "base", "failed to get shared config profile")
    assert programs.signers() == {"alice"}


def test_the_cli_reads_the_hidden_lines(programs, credkeep, home, aws):
    portal = {"sso_start_url": "https://example.awsapps.com/start", "sso_region": "us-east-1"}
    aws.portal.assign("Admin")
    aws.portal.write_cache(home.path, "corp", start_url=portal["sso_start_url"])
    dev = role(aws, "dev")
    home.write_config(
        {"sso-session corp": portal, "profile dev": dev, "profile sso": sso_profile("Admin")}
    )

    get = programs.cli_v2("configure", "get", "role_arn", "--profile=dev")
    assert programs.run(get, "dev", check=False).stdout == ""
    assert programs.run(get, "dev", "--bare").stdout.strip() == dev["role_arn"]

    browser, login = (
        Browser(home),
        programs.cli_v2("sso", "login", "--use-device-code", "--profile=sso"),
    )
    error = "Missing the following required SSO configuration values"
    assert error in programs.run(login, "dev", check=False).stderr
    assert error in PAGES["troubleshooting"].text
    running = home.start(login, credkeep.json("env", "dev", "--bare", "--format=json"))
    browser.approve()
    assert finish(running) == 0, running.output
