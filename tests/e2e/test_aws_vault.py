"""aws-vault's config, and `import aws-vault`."""

import re

import pytest

from harness.aws_vault import install_aws_vault
from harness.keyring import Keyring
from harness.profiles import KeyProgram, comes_to_serve, problems, role
from harness.programs import Programs
from harness.sign_in import SESSION, exit_code, sso_profile
from harness.waiting import eventually


@pytest.fixture
def alice(aws):
    return aws.iam.add_user("alice")


@pytest.fixture
def stored(credkeep, home, alice):
    Keyring(home)
    credkeep.run("add", "store", "work", input=f"{alice.id}\n{alice.secret}")


@pytest.fixture
def whose(credkeep, aws):
    return lambda id: aws.whose(credkeep.json("process", id)["AccessKeyId"])


@pytest.mark.parametrize("include", ["include_profile", "parent_profile"])
def test_an_include_gives_its_source_mfa_and_region(
    include, stored, credkeep, home, aws, alice, whose
):
    device = aws.iam.add_mfa_device(alice)
    common = {"source_profile": "work", "mfa_serial": device.serial, "region": "eu-west-2"}
    home.write_config(
        {
            "profile common": common,
            "profile between": {include: "common", "region": "eu-west-3"},
            "profile admin": {include: "between", "role_arn": aws.iam.add_role("admin")},
            "profile work": {include: "common"},
        }
    )
    assert "needs an MFA code" in credkeep.fails("process", "admin")
    credkeep.run("login", "admin", "--mfa-code", device.next_code())
    assert whose("admin") == ["alice", "mfa-session", "admin"]
    assert whose("work") == ["alice", "mfa-session"]
    home.write_settings("export_region = false")
    assert credkeep.variables("admin")["AWS_REGION"] == "eu-west-3"
    assert credkeep.run("list").stderr.count("warning") == 0

    programs = Programs(home, aws)
    programs.run(programs.command("cli", "admin"), "work")
    assert programs.signers() == {"alice mfa-session admin"}


def test_an_edit_of_an_included_profile_reaches_running_programs(credkeep, home, aws, alice):
    aws.portal.assign("Reader", "Writer")
    aws.portal.write_cache(home.path, "corp")

    def config(name):
        heir = {"include_profile": "common", "sso_account_id": alice.identity.account}
        return SESSION | {"profile common": sso_profile(name, "999999999999"), "profile dev": heir}

    home.write_config(config("Reader"))
    endpoint = credkeep.endpoint("dev")
    home.replace(".aws/config", config("Writer"))
    eventually(lambda: aws.whose(endpoint.key_id())[-1] == "Writer")


def test_a_cycle_or_a_bad_line_above_spoils_the_profile(credkeep, home, alice):
    keys = "".join(f"{name} = {value}\n" for name, value in alice.profile.items())
    home.write_config(
        f"[profile a]\ninclude_profile = b\n{keys}[profile b]\nparent_profile = a\n"
        f"[profile self]\ninclude_profile = self\n{keys}"
        f"[profile bad]\nmfa_serial arn\n[profile heir]\ninclude_profile = bad\n{keys}"
        f"[profile orphan]\ninclude_profile = gone\n{keys}"
    )
    found = problems(credkeep)
    assert "its includes loop: a -> b -> a (~/.aws/config:6)" in found["profile:a"]
    assert "self -> self" in found["profile:self"]
    assert 'it takes from profile "bad"' in found["profile:heir"]
    assert 'it includes "gone", which does not exist' in credkeep.run("check", "orphan").stderr


def test_a_role_may_be_in_the_profile_of_its_keys_or_rest_on_keys_with_none(
    stored, home, aws, whose
):
    home.write_config(
        {"profile work": role(aws, "own", None), "profile on": role(aws, "on", "work")}
    )
    assert (whose("work"), whose("on")) == (["alice", "own"], ["alice", "own", "on"])
    home.write_config({"profile on": role(aws, "on", "work")})
    assert whose("on") == ["alice", "on"]


def test_default_is_inherited_only_with_the_setting(stored, credkeep, home, aws, alice, whose):
    device = aws.iam.add_mfa_device(alice)
    default = {"mfa_serial": device.serial, "source_profile": "work"}
    home.write_config(
        {"default": default, "profile work": {}, "profile dev": role(aws, "dev", None)}
    )
    endpoint = credkeep.endpoint("work")
    comes_to_serve(endpoint, alice.id)
    assert "has no source" in problems(credkeep)["profile:dev"]

    home.write_settings("inherit_default = true")
    eventually(lambda: "needs an MFA code" in endpoint.get().text)
    credkeep.run("login", "dev", "--mfa-code", device.next_code())
    assert whose("dev") == ["alice", "mfa-session", "dev"]


def differences(printed):
    return re.findall(r"(?m)^  profile:(\S+): (.*)", printed)


@pytest.mark.parametrize("backend", ["keyring", "file"])
def test_import_copies_every_key_and_leaves_the_vault_alone(backend, credkeep, home, aws):
    Keyring(home) if backend == "keyring" else credkeep.run("unlock", input="passphrase")
    keys = {name: aws.iam.add_user(f"user{n}") for n, name in enumerate(["work", "-a b;$x"])}
    vault = install_aws_vault(home, keys)
    home.write_config({"profile work": role(aws, "admin", None)})
    before = vault.read_bytes(), home.config.read_bytes()

    env = {"AWS_VAULT": "work", "AWS_ROLE_ARN": "arn:aws:iam::111111111111:role/x"}
    result = credkeep.run("import", "aws-vault", env=env)

    assert re.findall(r"(?m)^  (\S+): ", result.stdout) == ["AWS_ROLE_ARN"]
    for name, key in keys.items():
        assert credkeep.json("process", f"store:{name}")["SecretAccessKey"] == key.secret
        assert key.secret not in result.stdout + result.stderr
    assert (vault.read_bytes(), home.config.read_bytes()) == before
    again = credkeep.run("import", "aws-vault").stdout
    assert again.count("has these keys already") == 2 and "every profile means what it" in again


def test_a_key_that_cannot_be_copied_stops_no_other(stored, credkeep, home, aws, alice):
    bob = aws.iam.add_user("bob")
    install_aws_vault(home, {"work": bob, "locked": None, "a[b]": bob, "last": bob})
    error = credkeep.fails("import", "aws-vault")
    assert "store:work exists, with other keys" in error and "3 of 4 keys" in error
    assert [credkeep.fetch(id)["AccessKeyId"] for id in ("store:work", "store:last")] == [
        alice.id,
        bob.id,
    ]


def test_import_lists_each_profile_that_would_differ(credkeep, home, aws, alice):
    Keyring(home)
    install_aws_vault(home, dict.fromkeys(["work", "both", "plain"], alice))
    serial = aws.iam.add_mfa_device(alice).serial
    home.write_config(
        {
            "profile work": {"mfa_serial": serial},
            "profile same": role(aws, "same", "work", mfa_serial=serial),
            "profile plain": {},
            "profile both": role(aws, "both", "work"),
            "profile alias": {"source_profile": "work"},
            "profile helped": {"credential_process": "aws-vault export --format=json work"},
            "profile wrapped": {"credential_process": "sh -c 'aws-vault exec work --json'"},
            "profile settings": {"region": "eu-west-1"},
        }
    )
    found = dict(differences(credkeep.run("import", "aws-vault").stdout))
    wanted = {
        "plain": "session_token",
        "both": "stored keys",
        "alias": "invalid",
        "helped": "still runs",
        "wrapped": "still runs",
    }
    assert found.keys() == wanted.keys()
    assert all(wanted[name] in found[name] for name in wanted)


@pytest.mark.parametrize("how", ["flag", "terminal"])
def test_import_offers_the_inheritance_from_default(how, credkeep, home, aws, alice):
    Keyring(home)
    install_aws_vault(home, {"work": alice})
    serial = aws.iam.add_mfa_device(alice).serial
    home.write_config({"default": {"mfa_serial": serial}, "profile work": {}})
    home.write_settings("# mine\n[id work]\nlease = 5m")
    result = credkeep.run("import", "aws-vault")
    assert (
        "gives it mfa_serial from [default]" in result.stdout
        and "--inherit-default" in result.stderr
    )

    if how == "flag":
        assert differences(credkeep.run("import", "aws-vault", "--inherit-default").stdout) == []
    else:
        terminal = credkeep.on_terminal("import", "aws-vault")
        terminal.expect("Do as aws-vault does")
        terminal.sendline("y")
        assert exit_code(terminal) == 0
    assert "needs an MFA code" in credkeep.fails("process", "work")
    assert home.settings.read_text().startswith("# mine\n[id work]\nlease = 5m\n")


def test_an_inherited_source_never_beats_a_profiles_own(credkeep, home, aws, alice, whose):
    install_aws_vault(home, {})
    helped = KeyProgram(home, alice).profile
    home.write_config(SESSION | {"default": sso_profile("Admin"), "profile helped": helped})
    printed = credkeep.run("import", "aws-vault", "--inherit-default").stdout
    assert "aws-vault uses IAM Identity Center;" in dict(differences(printed))["helped"]
    assert whose("helped") == ["alice"]


def test_without_aws_vault_the_error_says_so(credkeep):
    assert "aws-vault is not on PATH" in credkeep.fails("import", "aws-vault")
