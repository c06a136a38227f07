"""`sign_in_cache = store`: tokens and MFA sessions are on disk only under the store's key."""

import json
from hashlib import sha256

import pytest

from fakes.portal import START_URL, cache_path
from harness.disk import Disk
from harness.files import holding
from harness.keyring import Keyring
from harness.namespaces import require_namespaces
from harness.paths import BINARY, ROOT
from harness.profiles import role
from harness.programs import Programs
from harness.sign_in import SESSION, Browser, finish, read_json, sign_in_status, sso_profile
from harness.times import HOUR
from harness.waiting import eventually

SETTING = "sign_in_cache = store\n"
KEY = "key:sign-ins"
SAMPLES = ROOT / "tests/fixtures/v3"


@pytest.fixture(autouse=True)
def profiles(home, aws, alice, device):
    aws.portal.assign("Reader")
    home.write_settings(SETTING)
    home.write_credentials({"base": alice.profile})
    guarded = {
        "role_arn": aws.iam.add_role("admin", mfa_required=True, max_duration=12 * HOUR),
        "source_profile": "base",
        "mfa_serial": device.serial,
    }
    profiles = {
        "portal": sso_profile("Reader"),
        "dev": role(aws, "dev"),
        "admin": guarded,
        "long": guarded | {"duration_seconds": 8 * HOUR},
    }
    home.write_config(SESSION | {f"profile {name}": it for name, it in profiles.items()})


@pytest.fixture
def keyring(home):
    return Keyring(home)


def unlock(credkeep):
    credkeep.run("unlock", input="passphrase\n")


def who(credkeep, aws, name="portal"):
    return " ".join(aws.whose(credkeep.json("process", name)["AccessKeyId"]))


def give_code(credkeep, device, name="admin"):
    credkeep.run("login", name, "--mfa-code", device.next_code())


def sealed(home, kind):
    return list(home.state.glob(f"sign-ins/{kind}-*"))


def plain_secrets(home, aws):
    """The files of the home that have a token, a client's secret or a session's key."""
    secrets = {it.secret for it in aws.portal.registrations.values()}
    secrets |= {it.secret for it in aws.keys.issued.values() if it.token}
    for sign_in in aws.portal.sign_ins:
        secrets |= {sign_in.refresh_token, *sign_in.access_tokens}
    return holding(home.path.rglob("*"), *secrets)


def test_a_login_lasts_through_refreshes_and_restarts_with_nothing_plain(
    keyring, credkeep, home, aws, clock
):
    Browser(home).log_in("portal")
    endpoint = credkeep.endpoint("portal")
    for _ in range(2):
        clock.advance(2 * HOUR)
        assert aws.whose(endpoint.key_id()) == ["sso-user", "Reader"]
        credkeep.kill()
        assert who(credkeep, aws) == "sso-user Reader"

    assert len(aws.oidc.calls("CreateToken", grantType="refresh_token")) == 2
    assert plain_secrets(home, aws) == [] and not (home.path / ".aws/sso").exists()
    # The Credential Manager takes 2,560 bytes.
    assert len(keyring.lookup(KEY)) == 64

    credkeep.run("logout", "portal")
    assert sealed(home, "portal") == [] and aws.sso.calls("Logout")
    assert "credkeep login" in credkeep.fails("process", "portal")
    Browser(home).log_in("--sso-session", "corp")
    assert len(aws.portal.registrations) == 1


def test_sdks_notice_nothing_and_whoami_says_that_they_need_credkeep(keyring, credkeep, home, aws):
    aws.portal.write_cache(home.path, "corp")
    programs = Programs(home, aws)
    for client in "boto3", "js", "cli-v2":
        programs.run(programs.command(client), "portal")
        programs.run(["env", "AWS_PROFILE=portal", *programs.command(client)], "dev")
    assert programs.signers() == {"sso-user Reader"}

    outside = credkeep.run("whoami", env={"AWS_PROFILE": "portal"}, check=False)
    assert "only credkeep can resolve" in outside.stdout + outside.stderr


def test_setup_and_import_use_the_sealed_token(keyring, credkeep, home, aws):
    home.write_config("")
    browser = Browser(home)
    setup = home.start([BINARY, "setup", START_URL, "--sso-region=us-east-1", "--yes"])
    browser.approve()
    assert finish(setup) == 0, setup.output

    aws.portal.assign("Writer")
    credkeep.run("stop")
    credkeep.run("import", "sso", "portal", "--sync", "--write")

    rows = credkeep.json("list", "--json")
    roles = {who(credkeep, aws, row["id"]) for row in rows if row["id"] != "profile:base"}
    assert roles == {"sso-user Reader", "sso-user Writer"}
    assert len(browser.tabs) == 1 and plain_secrets(home, aws) == []


def test_turning_it_on_moves_the_token_with_no_request(keyring, credkeep, home, aws):
    home.write_settings("")
    Browser(home).log_in("portal")
    cache = cache_path(home.path, "corp").parent
    foreign = aws.portal.write_cache(home.path, "not in the config file")

    home.replace(home.settings, SETTING)

    eventually(lambda: list(cache.iterdir()) == [foreign])
    assert who(credkeep, aws) == "sso-user Reader"

    home.replace(home.settings, "")
    assert "credkeep login" in credkeep.fails("process", "portal")
    assert "ended" in credkeep.run("logout", "portal").stdout
    assert sealed(home, "portal") == []


def test_a_login_by_the_aws_cli_counts_at_once_and_is_moved(keyring, credkeep, home, aws):
    for user in "ann", "bob", "cy":
        aws.portal.user = user
        plain = aws.portal.write_cache(home.path, "corp")
        assert who(credkeep, aws) == f"{user} Reader"
        assert not plain.exists()


def test_the_real_cli_logs_in_under_credkeep(keyring, credkeep, home, aws):
    portal = {"sso_start_url": "https://example.awsapps.com/start", "sso_region": "us-east-1"}
    profiles = {"profile portal": sso_profile("Reader"), "profile dev": role(aws, "dev")}
    home.write_config({"sso-session corp": portal} | profiles)
    browser, command = Browser(home), ["sso", "login", "--use-device-code", "--profile=portal"]
    login = home.start(Programs(home, aws).cli_v2(*command), credkeep.variables("dev"))
    browser.approve()
    assert finish(login) == 0, login.output

    eventually(lambda: not cache_path(home.path, "corp").exists())
    assert who(credkeep, aws) == "sso-user Reader"


def test_a_token_that_cannot_be_deleted_is_named_and_undoes_no_refresh(
    keyring, home, credkeep, aws, clock
):
    require_namespaces()
    disk = Disk(home, home.path / ".aws/sso")
    token = aws.portal.write_cache(home.path, "corp")
    home.write(disk.path / "cache" / token.name, token.read_bytes())
    disk.make_read_only()

    for _ in range(3):
        assert who(credkeep, aws) == "sso-user Reader"
        clock.advance(2 * HOUR)

    assert 'a plain token of "corp" is still in' in credkeep.run("doctor", check=False).stdout


def test_a_locked_file_serves_nothing_and_names_unlock(credkeep, home, aws, device):
    plain = aws.portal.write_cache(home.path, "corp")
    for command in "process portal", "login --sso-session corp", "import sso corp", "env admin":
        assert "credkeep unlock" in credkeep.fails(*command.split())
    assert "a plain token" in credkeep.status()["problems"][0]

    unlock(credkeep)
    assert not plain.exists() and credkeep.status()["problems"] == []
    give_code(credkeep, device)
    endpoints = [credkeep.endpoint(name) for name in ("portal", "admin")]
    shell = credkeep.variables("portal")
    assert [it.get().status for it in endpoints] == [200, 200]

    credkeep.run("lock")

    for endpoint in endpoints:
        assert "credkeep unlock" in endpoint.get().json()["message"]
    for command in "status", "doctor", "whoami":
        said = credkeep.run(command, env=shell, check=False)
        assert "credkeep unlock" in said.stdout + said.stderr
        assert command == "whoami" or "login is due" not in said.stdout
    assert who(credkeep, aws, "dev") == "alice dev"

    unlock(credkeep)
    assert [it.get().status for it in endpoints] == [200, 200]
    assert plain_secrets(home, aws) == [] and not (home.state / "keyring.json").exists()

    credkeep.run("lock")
    assert "the portal was not told" in credkeep.run("logout", "portal").stderr
    assert "ended its MFA session" in credkeep.run("logout", "admin").stdout
    assert list(home.state.glob("sign-ins/*")) == []


def test_a_passphrase_command_opens_it_after_a_restart(credkeep, home, aws):
    home.write_settings(f"{SETTING}passphrase_command = echo passphrase")
    Browser(home).log_in("--sso-session", "corp")
    credkeep.run("stop")
    assert who(credkeep, aws) == "sso-user Reader"


def test_what_only_looks_asks_no_keyring(keyring, credkeep, home, aws, device, clock):
    Browser(home).log_in("portal")
    give_code(credkeep, device)
    shells = [credkeep.variables(name) for name in ("portal", "admin")]
    assert "go on" in credkeep.run("lock").stderr
    credkeep.run("stop")
    keyring.lock()
    credkeep.serve()

    assert not any(row.get("login_due") for row in credkeep.json("list", "--json"))
    assert not any(credkeep.json("whoami", "--json", env=it)["login_due"] for it in shells)
    assert not sign_in_status(credkeep)["login_due"]
    assert any(it["ends"] for it in credkeep.status()["sign_ins"] if it["kind"] == "mfa")
    assert "keyring is locked" in credkeep.fails("process", "portal")

    keyring.restart()
    clock.advance(9 * HOUR)
    assert "has ended" in credkeep.fails("process", "portal")
    [row] = (row for row in credkeep.json("list", "--json") if row["id"] == "profile:portal")
    assert row["login_due"]


@pytest.mark.parametrize("loss", ["key", "file"])
def test_a_lost_key_or_a_damaged_file_costs_a_login(loss, keyring, credkeep, home, aws, device):
    browser = Browser(home)
    browser.log_in("portal")
    give_code(credkeep, device)
    credkeep.run("stop")
    if loss == "key":
        keyring.clear(KEY)
    else:
        for path in home.state.glob("sign-ins/*"):
            path.write_bytes(path.read_bytes()[:-40])

    for name in "portal", "admin":
        assert f"credkeep login profile:{name}" in credkeep.fails("process", name)
    browser.log_in("portal")
    give_code(credkeep, device)
    credkeep.run("stop")
    assert (who(credkeep, aws), who(credkeep, aws, "admin")[-5:]) == ("sso-user Reader", "admin")


@pytest.mark.parametrize("slip", ["sign_in_cach = store", f"[id dev]\n{SETTING}"])
def test_a_line_that_does_not_count_leaves_no_plain_token(slip, credkeep, home):
    home.write_settings(slip)
    assert "sealed sign-ins does not count" in credkeep.fails("login", "portal")


@pytest.mark.parametrize("hindrance", ["a slip", "the setting is off", "a large shell"])
def test_logout_always_deletes_the_token(hindrance, keyring, credkeep, home, aws):
    Browser(home).log_in("portal")
    large = {f"LARGE{number}": "x" * 100_000 for number in range(3)}
    settings = {"a slip": "sign_in_cache = Store", "the setting is off": ""}
    home.write_settings(settings.get(hindrance, SETTING))
    result = credkeep.run("logout", "portal", env=large if "large" in hindrance else None)
    assert sealed(home, "portal") == []
    assert bool(aws.sso.calls("Logout")) != ("the portal was not told" in result.stderr)


def test_logout_ends_the_same_sessions_on_disk_as_in_memory(keyring, credkeep, home, aws, device):
    give_code(credkeep, device)
    assert "has no sign-in" in credkeep.run("logout", "long").stdout
    assert len(sealed(home, "mfa")) == 1

    credkeep.run("logout", "admin", env={"AWS_ENDPOINT_URL_STS": "http://127.0.0.1:9"})
    assert sealed(home, "mfa") == [] and "needs an MFA code" in credkeep.fails("process", "admin")


def test_logout_of_an_invalid_profile_leaves_it_no_session(keyring, credkeep, home, device):
    give_code(credkeep, device)
    sound = home.config.read_text()
    home.write_config(sound.replace("arn:aws:iam::111111111111:role/admin", "slip"))
    assert "ended the sealed MFA sessions" in credkeep.fails("logout", "admin")
    home.write_config(sound)
    assert "needs an MFA code" in credkeep.fails("process", "admin")


def test_a_plain_login_ends_the_sealed_one_before_it(keyring, home):
    browser = Browser(home)
    browser.log_in("portal")
    home.write_settings("")
    browser.log_in("portal")
    assert sealed(home, "portal") == []


def test_a_token_from_a_backup_takes_no_later_ones_place(keyring, credkeep, home, aws):
    Browser(home).log_in("portal")
    old = {"startUrl": START_URL, "accessToken": "old", "expiresAt": "2020-01-01T00:00:00Z"}
    plain = home.write(cache_path(home.path, "corp"), json.dumps(old))
    assert who(credkeep, aws).endswith("Reader") and not plain.exists()


def test_a_token_that_no_profile_uses_is_named_and_then_sealed(keyring, credkeep, home, aws):
    home.write_config(SESSION)
    aws.portal.write_cache(home.path, "corp")
    role_keys = home.write(".aws/cli/cache/role.json", '{"ProviderType": "sso"}')
    assert "a plain token" in credkeep.run("doctor", check=False).stdout
    credkeep.serve()
    eventually(lambda: not role_keys.exists())
    assert len(sealed(home, "portal")) == 1 and plain_secrets(home, aws) == []


def test_a_slip_in_the_setting_leaves_no_plain_token(credkeep, home):
    home.write_settings("sign_in_cache = keyring")
    for command in "login portal", "login --sso-session corp":
        assert "write aws or store" in credkeep.fails(*command.split())


@pytest.mark.parametrize("name", ["admin", "long"])
def test_a_restart_costs_no_code_until_a_logout(name, keyring, credkeep, home, aws, device, clock):
    give_code(credkeep, device, name)
    credkeep.kill()
    clock.advance(2 * HOUR)
    assert who(credkeep, aws, name).endswith("admin")
    assert plain_secrets(home, aws) == []

    credkeep.run("stop")
    assert "ended its MFA session" in credkeep.run("logout", name).stdout
    assert "needs an MFA code" in credkeep.fails("process", name)


def test_a_kept_session_is_renewed_and_ends(keyring, credkeep, home, aws, device, clock):
    give_code(credkeep, device)
    credkeep.run("stop")
    clock.advance(12 * HOUR - 600)
    endpoint = credkeep.endpoint("admin")
    clock.advance(400)
    eventually(lambda: endpoint.get() and "admin" in str(due(credkeep)))
    give_code(credkeep, device)

    credkeep.run("stop")
    clock.advance(11 * HOUR)
    assert who(credkeep, aws, "admin").endswith("admin")
    credkeep.run("stop")
    clock.advance(2 * HOUR)
    assert "needs an MFA code" in credkeep.fails("process", "admin")
    assert sealed(home, "mfa") == []


def due(credkeep):
    sign_ins = credkeep.status()["sign_ins"]
    return [it["covers"] for it in sign_ins if it["kind"] == "mfa" and it["login_due"]]


def test_a_role_that_refuses_a_kept_session_gets_a_new_one(keyring, credkeep, aws, device):
    give_code(credkeep, device)
    credkeep.run("stop")
    aws.sts.inject("refuse", "AssumeRole", times=1)
    give_code(credkeep, device)
    assert len(aws.sts.calls("GetSessionToken")) == 2


def test_it_passes_to_a_rotated_key_and_to_no_other(keyring, credkeep, home, aws, device):
    credkeep.run("rotate", "admin", "--mfa-code", device.next_code())
    who(credkeep, aws, "admin")
    credkeep.run("stop")
    assert who(credkeep, aws, "admin") == "alice mfa-session admin"

    home.replace(home.credentials, {"base": aws.iam.add_user("bob").profile})
    assert "needs an MFA code" in credkeep.fails("process", "admin")


def test_by_default_no_session_is_kept(keyring, credkeep, home, device):
    home.write_settings("")
    give_code(credkeep, device)
    assert not (home.state / "sign-ins").exists() and keyring.lookup(KEY) is None


def name_of(kind, *terms):
    digest = sha256("".join(f"{term}\0" for term in terms).encode()).hexdigest()
    return f"sign-ins/{kind}-{digest[:32]}.json"


def test_the_samples_open_and_a_newer_file_is_left_alone(
    keyring, credkeep, home, aws, alice, device
):
    keyring.store(KEY, (SAMPLES / "key").read_text())
    path = home.state / name_of("portal", cache_path(home.path, "corp"))
    home.write(path, (SAMPLES / "portal.json").read_bytes())
    name = name_of("mfa", alice.id, alice.secret, device.serial, f'["aws","{aws.sts.url}"]')
    home.write(home.state / name, (SAMPLES / "mfa.json").read_bytes())
    profiles = {
        "profile portal": sso_profile("Reader"),
        "profile base": {"mfa_serial": device.serial},
    }
    home.write_config(SESSION | profiles)
    sign_in = aws.portal.sign_in(aws.portal.register([], [], []))
    sign_in.access_tokens["sample"] = sign_in.ends

    assert who(credkeep, aws) == "sso-user Reader"
    assert credkeep.json("process", "base")["AccessKeyId"] in (SAMPLES / "README.md").read_text()

    newer = json.dumps(read_json(path) | {"version": 2})
    home.replace(path, newer)
    assert "newer credkeep" in credkeep.fails("login", "portal")
    assert path.read_text() == newer


def test_the_remedy_for_a_newer_file_works(keyring, credkeep, home):
    browser = Browser(home)
    browser.log_in("portal")
    for path in home.state.glob("sign-ins/*.json"):
        home.replace(path, json.dumps(read_json(path) | {"version": 2}))
    assert "credkeep logout" in credkeep.fails("login", "portal")
    credkeep.run("logout", "portal")
    browser.log_in("portal")
