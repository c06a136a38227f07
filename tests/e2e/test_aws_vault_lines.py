"""Keys that only aws-vault has mean what they do there, and the import names the rest."""

import re

import pytest

from harness.aws_vault import install_aws_vault
from harness.paths import BINARY, PYTHON
from harness.profiles import KeyProgram, role
from harness.sign_in import SESSION, sso_profile

TOKEN_PROCESS = "web_identity_token_process"
# It calls only the server that the test names.
WHO = """
import boto3, sys
sts = boto3.client("sts")
assert sts.meta.endpoint_url == sys.argv[1], sts.meta.endpoint_url
print(sts.get_caller_identity()["Arn"])
"""


@pytest.fixture
def alice(aws):
    return aws.iam.add_user("alice")


@pytest.fixture
def token_of(credkeep, home, aws):
    """The token that STS gets from a line."""
    say = home.write_script("bin/say", 'echo "$@"')
    home.env["PATH"] += f":{say.parent}"
    home.write_script("my tools/token", "echo spaced")

    def token_of(line, **options):
        home.write_config({"profile web": role(aws, "web", None, **{TOKEN_PROCESS: line})})
        return aws.whose(credkeep.json("process", "web", **options)["AccessKeyId"])[0]

    return token_of


@pytest.mark.parametrize(
    "line",
    [
        "printf %s $CI_TOKEN",
        'say "${CI_TOKEN}-$(say "it\'s")"',
        "say first second|cut -d' ' -f2",
        "WHO=inner printenv WHO",
        "cd / && pwd | sed s,/,root,",
        "cat ~/*.jwt",
        "exec say 'a$b|c'",
    ],
)
def test_a_line_gives_what_it_does_in_sh(token_of, home, line):
    home.env["CI_TOKEN"] = "of-the-job"
    home.write("one.jwt", "in-a-file")
    assert token_of(line) == home.run("sh", "-c", line).stdout.strip()


@pytest.mark.parametrize(
    ("line", "token"),
    [
        ("say https://host/?a=1&b=2", "https://host/?a=1&b=2"),
        ("say AWS(prod)", "AWS(prod)"),
        ('"~/my tools/token"', "spaced"),
        ('"say whole | cat"', "whole"),
    ],
)
def test_a_line_that_sh_would_spoil_is_left_alone(token_of, line, token):
    assert token_of(line) == token


@pytest.mark.parametrize(
    "line", ["cat token|cat", "cat $PWD/token", "cat $(pwd)/token", "cat tok*"]
)
def test_a_line_that_reads_the_folder_is_run_for_each(token_of, home, line):
    for name in "first", "second":
        assert token_of(line, cwd=home.write(f"{name}/token", name).parent) == name


def test_an_mfa_process_may_be_a_pipeline(credkeep, home, aws, alice):
    device = aws.iam.add_mfa_device(alice)
    codes = home.write_script("codes", f"echo aws {device.next_code()}")
    mfa = {"mfa_serial": device.serial, "mfa_process": f"SEED=hunter2 {codes} | cut -d' ' -f2"}
    home.write_config({"profile base": alice.profile, "profile dev": role(aws, "dev", **mfa)})
    assert aws.whose(credkeep.fetch("dev")["AccessKeyId"]) == ["alice", "mfa-session", "dev"]
    assert "hunter2" not in credkeep.run("explain", "dev").stdout + credkeep.log()
    assert "missing_program" not in credkeep.run("doctor", "--json", check=False).stdout


@pytest.mark.parametrize("parent", ["default", "included"])
def test_an_inherited_endpoint_holds_for_credkeep_and_programs(credkeep, home, aws, alice, parent):
    # The proxy notes a call that is meant for AWS, and goes nowhere but loopback.
    home.env = {name: it for name, it in home.env.items() if "ENDPOINT_URL" not in name}
    home.env["HTTPS_PROXY"] = aws.proxy.url
    include = {"include_profile": parent} if parent == "included" else {}
    home.write_settings(f"inherit_default = {str(not include).lower()}")
    home.write_config(
        {
            f"profile {parent}": {"endpoint_url": aws.sts.url},
            "profile base": alice.profile,
            "profile local": role(aws, "local", **include),
            "profile real": alice.profile | {"endpoint_url": aws.sts.url},
        }
    )
    assert "/local/" in credkeep.run("exec", "local", "--", PYTHON, "-c", WHO, aws.sts.url).stdout
    assert aws.proxy.calls() == []

    show = [PYTHON, "-c", "import os; print(os.environ.get('AWS_ENDPOINT_URL'))"]
    nested = credkeep.run("exec", "local", "--", BINARY, "exec", "real", "--", *show)
    assert nested.stdout == "None\n"
    own = {"AWS_ENDPOINT_URL": f"{aws.sts.url}/"}
    assert credkeep.run("exec", "local", "--", *show, env=own).stdout == f"{aws.sts.url}/\n"


def test_the_import_names_each_difference_that_is_left(credkeep, home, aws, alice):
    credkeep.run("unlock", input="passphrase")
    install_aws_vault(home, {"work": alice, "plain": alice})
    helper, serial = KeyProgram(home, alice).path, aws.iam.add_mfa_device(alice).serial
    helped = {"credential_process": helper}
    web = role(aws, "web", None, web_identity_token_file="token")
    profiles = {
        "work": {"mfa_serial": serial},
        "same": role(aws, "same", "work", mfa_serial=serial, mfa_process="codes | tail -1"),
        "shortcut": {"credential_process": "credkeep process store:plain"},
        "piped": {"credential_process": f"{helper} | cat"},
        "quoted": {"credential_process": f'"{helper} --json"'},
        "unguarded": role(aws, "unguarded", "work"),
        "order": web | sso_profile("Dev"),
        "keyed": alice.profile | role(aws, "keyed", "plain"),
        "stopped": role(aws, "stopped", "keyed"),
        "local": role(aws, "local", "plain", endpoint_url="http://127.0.0.1:4566"),
        "above": role(aws, "above", "local"),
        "child": helped | {"parent_profile": "work"},
        "global": helped | {"sts_regional_endpoints": "legacy"},
    }
    home.write_config(SESSION | {f"profile {name}": it for name, it in profiles.items()})

    printed = credkeep.run("import", "aws-vault", env={"AWS_MFA_SERIAL": serial}).stdout

    found = dict(re.findall(r"(?m)^  (?:profile:)?(\S+): (.*)", printed))
    wanted = {
        "piped": "write it as sh -c",
        "quoted": "drops the quotes",
        "unguarded": "passes over the mfa_serial",
        "order": "aws-vault uses IAM Identity Center; credkeep uses a web identity",
        "stopped": "credkeep uses keys in an AWS file",
        "above": 'calls STS for "local"',
        "child": "parent_profile",
        "global": "global STS",
        "AWS_MFA_SERIAL": "mfa_serial",
    }
    assert found.keys() == wanted.keys()
    assert all(wanted[name] in found[name] for name in wanted), printed


def test_the_import_names_an_endpoint_in_default(credkeep, home, alice):
    install_aws_vault(home, {})
    default = {"endpoint_url": "http://127.0.0.1:4566"}
    home.write_config({"default": default, "profile local": KeyProgram(home, alice).profile})
    assert "gives it endpoint_url from [default]" in credkeep.run("import", "aws-vault").stdout
    assert "every profile means" in credkeep.run("import", "aws-vault", "--inherit-default").stdout
