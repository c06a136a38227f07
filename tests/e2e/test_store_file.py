"""The store with no keyring: an age file that the daemon keeps open."""

import json
import os
import random
import signal
import time

import pytest

from harness.disk import Disk
from harness.files import holding
from harness.keyring import Keyring
from harness.namespaces import require_namespaces
from harness.paths import BINARY, ROOT
from harness.profiles import role
from harness.sign_in import exit_code, finish
from harness.waiting import eventually

PASSPHRASE = "correct horse é"


@pytest.fixture
def alice(aws):
    return aws.iam.add_user("alice")


def add(credkeep, name, key, **options):
    return credkeep.run("add", "store", name, input=f"{key.id}\n{key.secret}\n", **options)


def key_of(credkeep, name):
    return credkeep.json("process", f"store:{name}")["AccessKeyId"]


def unlock(credkeep):
    return credkeep.run("unlock", input=f"{PASSPHRASE}\n")


@pytest.fixture
def stored(credkeep, home, alice):
    unlock(credkeep)
    add(credkeep, "ci", alice)
    return home.state / "store.age"


def type_in(terminal, *answers):
    for prompt, answer in answers:
        terminal.expect(prompt)
        terminal.waitnoecho()
        terminal.sendline(answer)


def test_debians_age_opens_the_file_and_nothing_else_has_the_keys(stored, credkeep, home, alice):
    terminal = credkeep.program_on_terminal("age", "-d", "-o", "plain", str(stored))
    type_in(terminal, ("passphrase", PASSPHRASE))
    assert exit_code(terminal) == 0
    plain = json.loads((home.path / "plain").read_text())
    assert plain["version"] == 1
    assert json.loads(plain["items"]["store:ci"])["secret_access_key"] == alice.secret

    assert key_of(credkeep, "ci") == alice.id
    assert holding(home.credkeep_home.rglob("*"), alice.secret, PASSPHRASE) == []
    assert stored.stat().st_mode & 0o777 == 0o600


def test_a_person_makes_the_store_and_is_asked_again_after_a_restart(credkeep, home, alice):
    terminal = credkeep.on_terminal("add", "store", "ci")
    type_in(terminal, ("key ID", alice.id), ("Secret", alice.secret))
    type_in(terminal, ("New passphrase", "one"), ("again", "another"))
    type_in(terminal, ("New passphrase", PASSPHRASE), ("again", PASSPHRASE))
    assert exit_code(terminal) == 0
    credkeep.run("stop")
    assert "run `credkeep unlock`" in credkeep.fails("process", "store:ci")

    terminal = credkeep.on_terminal("exec", "store:ci", "--", "echo", "it-ran")
    type_in(terminal, ("Passphrase of", "wrong"), ("Passphrase of", PASSPHRASE))
    terminal.expect("it-ran")
    assert key_of(credkeep, "ci") == alice.id


def test_lock_drops_all_that_rests_on_the_keys(stored, credkeep, home, aws):
    home.write_config({"profile ci": {}, "profile dev": role(aws, "dev", "ci")})
    home.write_credentials({"plain": aws.iam.add_user("bob").profile})
    endpoints = [credkeep.endpoint(id) for id in ("store:ci", "dev")]
    credkeep.run("token", "ecr", "dev")
    plain = credkeep.endpoint("plain")

    credkeep.run("lock")
    for endpoint in endpoints:
        assert "credkeep unlock" in endpoint.get().text
    assert "credkeep unlock" in credkeep.fails("token", "ecr", "dev")
    assert "credkeep unlock" in credkeep.fails("remove", "store", "ci")
    assert "credkeep unlock" in credkeep.run("doctor", check=False).stdout
    assert plain.get().status == 200

    unlock(credkeep)
    assert [aws.whose(it.key_id()) for it in endpoints] == [["alice"], ["alice", "dev"]]


def test_a_passphrase_command_opens_it_after_a_restart_but_not_after_lock(credkeep, home, alice):
    command = home.write_script("pass", f"echo >>$0.runs; printf '{PASSPHRASE}\\nurl: x\\n'")
    home.write_settings({"settings": {"passphrase_command": command}})
    runs = home.write("pass.runs", "")
    for name in "ab":
        add(credkeep, name, alice)
    credkeep.run("stop")
    credkeep.serve()
    waiting = [home.start([BINARY, "process", f"store:{name}"]) for name in "ab"]
    assert [finish(it) for it in waiting] == [0, 0] and len(runs.read_text()) == 2

    credkeep.run("lock")
    assert "credkeep unlock" in credkeep.fails("process", "store:a")
    credkeep.run("unlock")
    assert key_of(credkeep, "a") == alice.id


def test_a_failing_passphrase_command_is_not_run_over_and_over(stored, credkeep, home, clock):
    command = home.write_script("pass", "echo >>$0.runs; echo no vault here >&2; exit 1")
    home.write_settings({"settings": {"passphrase_command": command}})
    credkeep.run("stop")
    for _ in range(3):
        assert "no vault here" in credkeep.fails("process", "store:ci")
        clock.advance(60)
    assert len((home.path / "pass.runs").read_text()) == 1
    assert "no vault here" in credkeep.fails("unlock")


def test_a_wrong_or_empty_passphrase_changes_nothing(stored, credkeep, alice):
    before = stored.read_bytes()
    credkeep.run("lock")
    assert "not the store's passphrase" in credkeep.fails("unlock", input="wrong")
    assert "is empty" in credkeep.fails("unlock", input="\n")
    assert "credkeep unlock" in add(credkeep, "other", alice, check=False).stderr
    assert stored.read_bytes() == before


def flipped(content, place):
    return content[:place] + bytes([content[place] ^ 1]) + content[place:][1:]


@pytest.mark.parametrize("damage", ["cut", "empty", "deleted", "salt", "body"])
def test_a_damaged_file_is_mended_from_its_copy(damage, stored, credkeep, alice):
    credkeep.run("lock")
    sound = stored.read_bytes()
    stored.unlink()
    damaged = {"cut": sound[:-9], "empty": b"", "salt": flipped(sound, 35)}
    if damage != "deleted":
        stored.write_bytes(damaged.get(damage, flipped(sound, -20)))
    assert "mended from its copy" in unlock(credkeep).stderr
    assert key_of(credkeep, "ci") == alice.id and stored.read_bytes() == sound
    assert len(list(stored.parent.glob("store.age.damaged-*"))) == (damage != "deleted")


def encrypt_anew(credkeep, home, stored, items, passphrase):
    home.write("plain", json.dumps({"version": 1, "items": items}))
    terminal = credkeep.program_on_terminal("age", "-p", "-o", "new.age", "plain")
    type_in(terminal, ("Enter passphrase", passphrase), ("Confirm", passphrase))
    assert exit_code(terminal) == 0
    (home.path / "new.age").replace(stored)


@pytest.mark.parametrize("passphrase", [PASSPHRASE, "another"])
def test_a_file_put_in_its_place_counts_and_the_old_is_kept(passphrase, stored, credkeep, home):
    endpoint, before = credkeep.endpoint("store:ci"), stored.read_bytes()
    keys = {"version": 1, "access_key_id": "AKIAOTHER", "secret_access_key": "other"}
    encrypt_anew(credkeep, home, stored, {"store:ci": json.dumps(keys)}, passphrase)
    if passphrase != PASSPHRASE:
        assert "not the store's passphrase" in credkeep.fails("unlock", input=PASSPHRASE)

    assert "has been replaced" in credkeep.run("unlock", input=passphrase).stderr

    assert endpoint.key_id() == "AKIAOTHER"
    assert [it.read_bytes() for it in stored.parent.glob("store.age.earlier-*")] == [before]
    credkeep.run("lock")
    credkeep.run("unlock", input=passphrase)


def test_a_file_with_no_sound_copy_is_never_written_over(stored, credkeep, alice):
    cut = stored.read_bytes()[:-9]
    for path in stored.parent.glob("store.age*"):
        path.write_bytes(cut)
    assert "is damaged" in add(credkeep, "other", alice, check=False).stderr
    assert "is damaged" in credkeep.fails("unlock", input=PASSPHRASE)
    assert stored.read_bytes() == cut


def test_a_full_disk_loses_no_key(credkeep, home, aws, alice):
    require_namespaces()
    disk = Disk(home, home.credkeep_home)
    unlock(credkeep)
    add(credkeep, "ci", alice)
    disk.fill()
    assert "disk space" in add(credkeep, "ci", aws.iam.add_user("bob"), check=False).stderr
    credkeep.run("lock")
    unlock(credkeep)
    assert key_of(credkeep, "ci") == alice.id
    disk.mend()


def test_a_kill_in_the_middle_of_a_write_loses_no_key(stored, credkeep, home, aws, alice):
    bob, moments = aws.iam.add_user("bob"), random.Random(1)
    keys = home.write("keys", f"{bob.id}\n{bob.secret}\n")
    copy = stored.with_name("store.age.copy")
    for number in range(3):
        pid, before = credkeep.status()["pid"], copy.read_bytes()
        adding = home.start(["sh", "-c", f"exec credkeep add store new{number} <{keys}"])
        eventually(lambda before=before: copy.read_bytes() != before, 60, interval=0)
        time.sleep(number * moments.random() / 100)
        adding.process.kill()
        os.kill(pid, signal.SIGKILL)
        unlock(credkeep)
        assert key_of(credkeep, "ci") == alice.id
    for row in credkeep.json("list", "--json"):
        assert credkeep.json("process", row["id"])["AccessKeyId"] in (alice.id, bob.id)


def test_the_setting_picks_the_backend_and_each_item_stays_readable(credkeep, home, aws, alice):
    keyring, bob = Keyring(home), aws.iam.add_user("bob")
    add(credkeep, "old", alice)
    add(credkeep, "moved", alice)
    home.write_settings("store_backend = file")
    unlock(credkeep)
    add(credkeep, "moved", bob)
    assert keyring.lookup("store:old") and not keyring.lookup("store:moved")
    home.write_settings("store_backend = flie")
    assert "bad value" in add(credkeep, "other", bob, check=False).stderr
    assert [key_of(credkeep, name) for name in ("old", "moved")] == [alice.id, bob.id]

    credkeep.run("remove", "store", "moved")
    credkeep.run("lock")
    unlock(credkeep)
    assert [row["id"] for row in credkeep.json("list", "--json")] == ["store:old"]


def test_a_connections_secret_goes_into_the_file(credkeep, home, aws, alice):
    unlock(credkeep)
    fields = {"UseIAM": "true", "IAMUserAccessKey": alice.id, "IAMUserAccessSecret": alice.secret}
    fields |= {"RoleArn": aws.iam.add_role("billing")}
    credkeep.run("add", "connection", "billing", input=json.dumps(fields))
    assert alice.secret not in home.settings.read_text()
    assert aws.whose(credkeep.fetch("connection:billing")["AccessKeyId"]) == ["alice", "billing"]


def test_the_stored_sample_opens_with_or_without_its_index(credkeep, home):
    samples = ROOT / "tests/fixtures/v2/state"
    home.write(home.state / "store.age", (samples / "store.age").read_bytes())
    for _ in range(2):
        credkeep.run("unlock", input="sample")
        assert key_of(credkeep, "ci") == "AKIASAMPLE"
        credkeep.run("stop")
        home.write(home.state / "keyring.json", (samples / "keyring.json").read_bytes())
