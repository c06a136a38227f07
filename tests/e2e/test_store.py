"""store:NAME, against a real gnome-keyring."""

import json
import signal

import pexpect
import pytest

from harness.clients import caller_identity
from harness.files import holding
from harness.keyring import Keyring, start_bus
from harness.waiting import eventually

ID = "store:ci"


@pytest.fixture
def keyring(home):
    return Keyring(home)


@pytest.fixture
def alice(aws):
    return aws.iam.add_user("alice")


@pytest.fixture
def stored(keyring, credkeep, alice):
    store(credkeep, alice)


def store(credkeep, key):
    credkeep.run("add", "store", "ci", input=f"{key.id}\n{key.secret}\n")


def files_with(home, secret):
    return holding(home.path.rglob("*"), secret)


def listed(credkeep):
    return [row["id"] for row in credkeep.json("list", "--json")]


def test_stored_keys_are_encrypted_and_outlast_a_restart(home, credkeep, keyring, stored, alice):
    assert credkeep.fetch(ID)["SecretAccessKey"] == alice.secret
    credkeep.run("stop")
    keyring.restart()

    assert listed(credkeep) == [ID]
    assert caller_identity(home, "boto3", ID)["Arn"] == alice.identity.arn
    assert list(keyring.files.glob("*.keyring"))
    assert files_with(home, alice.secret) == []


def test_the_prompt_hides_what_is_typed(credkeep, keyring, alice):
    child = credkeep.on_terminal("add", "store", "ci")
    shown = ""
    for prompt, answer in [("Access key ID", alice.id), ("Secret access key", alice.secret)]:
        child.expect(prompt)
        shown += child.before
        assert child.waitnoecho()
        child.sendline(answer)
    child.expect(pexpect.EOF)
    assert alice.secret not in shown + child.before
    assert credkeep.fetch(ID)["SecretAccessKey"] == alice.secret


def test_the_consoles_csv_file_is_read(credkeep, keyring, alice):
    csv = f"\ufeffAccess key ID,Secret access key\r\n{alice.id},{alice.secret}\r\n"
    credkeep.run("add", "store", "ci", input=csv)
    assert credkeep.fetch(ID)["SecretAccessKey"] == alice.secret


def test_only_long_term_keys_on_stdin_are_taken(credkeep, keyring, aws, alice):
    credkeep.fails("add", "store", "ci", alice.id, alice.secret)
    assert alice.secret not in credkeep.fails("add", "store", "ci", input=alice.secret)
    temporary = json.dumps(aws.keys.issue(alice.identity, 3600).document())
    assert "temporary" in credkeep.fails("add", "store", "ci", input=temporary)
    assert keyring.lookup(ID) is None


def test_new_keys_replace_all_that_rests_on_the_old(home, credkeep, aws, stored):
    role = {"role_arn": aws.iam.add_role("admin"), "source_profile": "ci"}
    home.write_config({"profile ci": {"region": "eu-west-1"}, "profile admin": role})
    direct, admin = credkeep.endpoint(ID), credkeep.endpoint("admin")
    assert aws.whose(admin.key_id()) == ["alice", "admin"]

    store(credkeep, aws.iam.add_user("bob"))
    eventually(lambda: aws.whose(direct.key_id()) == ["bob"])
    assert aws.whose(admin.key_id()) == ["bob", "admin"]


def test_remove_deletes_the_keys_and_stops_serving_them(credkeep, keyring, stored):
    endpoint = credkeep.endpoint(ID)
    credkeep.run("remove", "store", "ci")
    assert keyring.lookup(ID) is None
    assert listed(credkeep) == []
    assert endpoint.get().status == 400
    assert "does not exist" in credkeep.fails("remove", "store", "ci")


def test_keys_deleted_by_another_program_are_named(credkeep, keyring, stored):
    keyring.clear(ID)
    assert "credkeep add store ci" in credkeep.fails("env", ID)
    credkeep.run("remove", ID)


def test_keys_changed_by_another_program_are_served_a_lease_later(
    credkeep, keyring, aws, clock, stored, alice
):
    endpoint, bob = credkeep.endpoint(ID), aws.iam.add_user("bob")
    keyring.store(ID, keyring.lookup(ID).replace(alice.id, bob.id))
    clock.advance(21 * 60)
    eventually(lambda: endpoint.key_id() == bob.id)


def test_an_item_from_a_newer_version_is_refused_unquoted(credkeep, keyring, stored, alice):
    keyring.store(ID, json.dumps(json.loads(keyring.lookup(ID)) | {"version": 2}))
    error = credkeep.fails("env", ID)
    assert "newer credkeep" in error
    assert alice.secret not in error


def test_a_profile_with_its_own_keys_does_not_use_the_store(home, credkeep, aws, stored):
    home.write_credentials({"ci": aws.iam.add_user("own").profile})
    assert aws.whose(credkeep.fetch("ci")["AccessKeyId"]) == ["own"]


def test_a_broken_profile_does_not_fall_back_to_the_store(home, credkeep, stored):
    home.write_credentials({"ci": {"aws_access_key_id": "AKIAHALFAPAIR"}})
    assert "aws_secret_access_key" in credkeep.fails("env", "ci")


def test_a_role_chain_with_mfa_rests_on_stored_keys(home, credkeep, aws, stored, alice):
    device = aws.iam.add_mfa_device(alice)
    home.write_config(
        {
            "profile ci": {"region": "eu-west-1"},
            "profile admin": {
                "role_arn": aws.iam.add_role("admin", mfa_required=True),
                "source_profile": "ci",
                "mfa_serial": device.serial,
            },
            "profile prod": {"role_arn": aws.iam.add_role("prod"), "source_profile": "admin"},
        }
    )
    assert "credkeep login" in credkeep.fails("process", "prod")
    credkeep.run("login", "admin", "--mfa-code", device.next_code())
    whose = aws.whose(credkeep.fetch("prod")["AccessKeyId"])
    assert whose == ["alice", "mfa-session", "admin", "prod"]
    assert ID in credkeep.run("explain", "prod").stdout


def test_a_plain_sdk_reaches_stored_keys_by_credential_process(home, credkeep, stored, alice):
    home.write_config({"profile ci": {"credential_process": f"credkeep process {ID}"}})
    assert caller_identity(home, "boto3", env={"AWS_PROFILE": "ci"})["Arn"] == alice.identity.arn
    assert credkeep.fetch("ci")["AccessKeyId"] == alice.id


def test_import_copies_and_leaves_the_file_alone(home, credkeep, keyring, alice):
    before = home.write_credentials({"ci": alice.profile}).read_bytes()
    credkeep.run("import", "profile", "ci")
    assert home.credentials.read_bytes() == before
    assert credkeep.fetch(ID)["SecretAccessKey"] == alice.secret


@pytest.mark.parametrize("newline", ["\n", "\r\n"])
def test_move_takes_out_two_lines_and_the_profile_goes_on(
    home, credkeep, keyring, aws, alice, newline
):
    bob = aws.iam.add_user("bob")
    moved = [f"AWS_Access_Key_Id={alice.id}", f"aws_secret_access_key = {alice.secret}"]
    lines = ["# work", "[ci]  ; robot", moved[0], "# old", "region=eu-west-1", moved[1], ""]
    lines += ["[ci2]", f"aws_access_key_id = {bob.id}", f"aws_secret_access_key = {bob.secret}"]
    home.write_credentials(newline.join(lines).encode())
    home.write_config(
        {"profile admin": {"role_arn": aws.iam.add_role("admin"), "source_profile": "ci"}}
    )
    endpoint = credkeep.endpoint("ci")

    credkeep.run("import", "profile", "ci", "--move")

    kept = newline.join(line for line in lines if line not in moved)
    assert home.credentials.read_bytes() == kept.encode()
    assert files_with(home, alice.secret) == []
    assert ID in credkeep.run("explain", "ci").stdout
    assert endpoint.key_id() == alice.id
    assert aws.whose(credkeep.fetch("admin")["AccessKeyId"]) == ["alice", "admin"]


def test_a_moved_default_profile_is_still_the_default(home, credkeep, keyring, alice):
    home.write_config({"default": alice.profile})
    home.write_settings({"connection chain": {"UseDefaultSdkAuth": "true"}})
    credkeep.run("import", "profile", "default", "--move")
    assert home.config.read_text() == "[default]\n"
    assert credkeep.json("check", "--json")["arn"] == alice.identity.arn
    assert credkeep.fetch("connection:chain")["AccessKeyId"] == alice.id


def test_a_move_keeps_the_identity_of_every_profile(home, credkeep, keyring, aws):
    def keys(name):
        return aws.iam.add_user(name).profile

    role = {"role_arn": aws.iam.add_role("admin")}
    home.write_credentials(
        {
            "self": keys("self") | role | {"source_profile": "self"},
            "unused": keys("unused") | role | {"source_profile": "base"},
            "base": keys("base"),
            "web": keys("web") | role | {"web_identity_token_file": home.write("jwt", "token")},
        }
    )
    names = ["self", "unused", "base", "web"]
    before = [aws.whose(credkeep.fetch(name)["AccessKeyId"]) for name in names]
    for name in names:
        credkeep.run("import", "profile", name, "--move")
    assert "aws_secret_access_key" not in home.credentials.read_text()
    assert [aws.whose(credkeep.fetch(name)["AccessKeyId"]) for name in names] == before


def test_import_refuses_what_would_lose_keys_or_change_an_identity(home, credkeep, aws, stored):
    bob = aws.iam.add_user("bob")
    profiles = {
        "ci": bob.profile,
        "temporary": aws.keys.issue(bob.identity, 3600).profile,
        "mixed": bob.profile | {"credential_process": "false"},
        "keyless": {"region": "eu-west-1"},
    }
    before = home.write_credentials(profiles).read_bytes()
    for name, reason in [
        ("ci", "exists, with other keys"),
        ("temporary", "temporary credentials"),
        ("mixed", "identity could change"),
        ("keyless", "no key pair"),
        ("absent", "does not exist"),
    ]:
        assert reason in credkeep.fails("import", "profile", name, "--move")
    assert home.credentials.read_bytes() == before
    assert aws.whose(credkeep.fetch(ID)["AccessKeyId"]) == ["alice"]


def test_a_locked_keyring_fails_its_own_ids_until_unlocked(home, credkeep, keyring, stored, aws):
    home.write_credentials({"dev": aws.iam.add_user("bob").profile})
    keyring.lock()
    credkeep.serve()

    assert listed(credkeep) == ["profile:dev", ID]
    assert "keyring is locked" in credkeep.fails("env", ID)
    assert "keyring is locked" in credkeep.fails("remove", ID)
    assert aws.whose(credkeep.fetch("dev")["AccessKeyId"]) == ["bob"]
    assert keyring.is_locked()

    keyring.restart()
    assert aws.whose(credkeep.fetch(ID)["AccessKeyId"]) == ["alice"]


def test_a_running_client_recovers_once_the_keyring_is_back(credkeep, keyring, stored, clock):
    endpoint = credkeep.endpoint(ID)
    credkeep.run("stop")
    keyring.stop()
    credkeep.serve()
    assert "no OS keyring" in endpoint.get().json()["message"]

    keyring.start()
    clock.advance(600)
    eventually(lambda: endpoint.get().status == 200)


def test_a_frozen_keyring_is_an_error_and_not_a_hang(home, credkeep, keyring, stored, aws):
    home.write_credentials({"dev": aws.iam.add_user("bob").profile})
    keyring.daemon.process.send_signal(signal.SIGSTOP)
    try:
        assert listed(credkeep) == ["profile:dev", ID]
        assert "keyring" in credkeep.fails("env", ID)
        credkeep.fetch("dev")
    finally:
        keyring.daemon.process.send_signal(signal.SIGCONT)


@pytest.mark.parametrize(
    ("prepare", "expected"),
    [
        (lambda home: None, "no OS keyring"),
        (start_bus, "no OS keyring"),
        (lambda home: Keyring(home).lock(), "keyring is locked"),
    ],
    ids=["no bus", "no service", "locked"],
)
def test_without_a_usable_keyring_nothing_is_stored_or_moved(
    home, credkeep, alice, prepare, expected
):
    prepare(home)
    before = home.write_credentials({"dev": alice.profile}).read_bytes()
    assert expected in credkeep.fails("add", "store", "ci", input=f"{alice.id}\n{alice.secret}")
    assert expected in credkeep.fails("import", "profile", "dev", "--move")
    assert home.credentials.read_bytes() == before
    assert files_with(home, alice.secret) == [home.credentials]
    assert listed(credkeep) == ["profile:dev"]


def test_session_token_serves_a_renewed_session_in_place_of_the_keys(
    home, credkeep, aws, clock, stored, alice
):
    endpoint = credkeep.endpoint(ID)
    assert endpoint.key_id() == alice.id
    assert aws.sts.calls() == []

    home.write_settings({f"id {ID}": {"session_token": "true"}})
    eventually(lambda: aws.whose(endpoint.key_id()) == ["alice", "session"])
    first = endpoint.credentials()
    assert first["Token"]
    assert credkeep.json("process", ID)["AccessKeyId"] == first["AccessKeyId"]
    assert len(aws.sts.calls("GetSessionToken")) == 1

    clock.advance(13 * 3600)
    assert endpoint.key_id() not in (first["AccessKeyId"], alice.id)


def test_session_token_is_for_one_id_and_leaves_roles_alone(home, credkeep, aws, alice):
    role = {"role_arn": aws.iam.add_role("admin"), "source_profile": "dev"}
    home.write_credentials({"dev": alice.profile, "twin": alice.profile, "admin": role})
    home.write_settings(
        {"id dev": {"session_token": "True"}, "id admin": {"session_token": "true"}}
    )
    assert aws.whose(credkeep.fetch("dev")["AccessKeyId"]) == ["alice", "session"]
    assert aws.whose(credkeep.fetch("twin")["AccessKeyId"]) == ["alice"]
    assert aws.whose(credkeep.fetch("admin")["AccessKeyId"]) == ["alice", "admin"]


def test_session_token_never_falls_back_to_the_long_term_keys(home, credkeep, aws, alice):
    home.write_credentials({"dev": alice.profile, "slip": alice.profile})
    home.write_settings({"id dev": {"session_token": "true"}, "id slip": {"session_token": "ture"}})
    aws.sts.inject("refuse", "GetSessionToken")
    assert "AccessDenied" in credkeep.fails("process", "dev")
    assert "session_token" in credkeep.fails("process", "slip")
