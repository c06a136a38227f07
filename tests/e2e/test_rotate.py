"""`rotate`, and the warning about old keys."""

import json

import pytest

from fakes.clock import timestamp
from harness.files import texts_of
from harness.keyring import Keyring
from harness.paths import BINARY, ROOT
from harness.profiles import KeyProgram, role
from harness.sign_in import finish
from harness.two_roles import write_two_roles
from harness.waiting import eventually

DAY = 86_400


@pytest.fixture
def alice(home, aws):
    return write_two_roles(home, aws)


@pytest.fixture(params=["file", "keyring", "age"])
def place(request, alice, credkeep, home):
    """Where the keys of `base` are."""
    if request.param == "keyring":
        Keyring(home)
    elif request.param == "age":
        credkeep.run("unlock", input="passphrase")
    if request.param != "file":
        credkeep.run("import", "profile", "base", "--move")
    return request.param


def only_key(aws, user):
    [key] = aws.access_keys.of(user.identity)
    return key


def assert_rotated(credkeep, aws, alice):
    new = only_key(aws, alice)
    assert new != alice and credkeep.json("process", "base")["SecretAccessKey"] == new.secret


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
def test_nothing_else_in_the_file_changes(encoding, credkeep, home, aws, alice):
    text = (
        f"; été\r\n[other]\r\naws_access_key_id=AKIAOTHER\r\naws_secret_access_key=other\r\n\r\n"
        f'[base] # mine\r\n  AWS_Secret_Access_Key :   "{alice.secret}"  ; careful\r\n'
        f"# {alice.id}\r\n  aws_access_key_id={alice.id}"
    )
    real = home.write("dotfiles/credentials", text.encode(encoding), 0o640)
    home.credentials.unlink()
    home.credentials.symlink_to(real)

    result = credkeep.run("rotate", "dev")

    new = only_key(aws, alice)
    wanted = text.replace(alice.secret, new.secret).replace(f"={alice.id}", f"={new.id}")
    assert real.read_bytes() == wanted.encode(encoding)
    assert home.credentials.is_symlink() and real.stat().st_mode & 0o777 == 0o640
    state = texts_of(home.state.glob("*.*")).values()
    for key in alice, new:
        assert key.secret not in result.stdout + result.stderr + "".join(state)


def test_running_programs_follow_with_no_failed_request(place, credkeep, home, aws, alice, clock):
    """Each holds what it is given until its expiry, as the laziest SDK does."""
    bare, dev = credkeep.endpoint("base"), credkeep.endpoint("dev")
    assert bare.key_id() == alice.id
    rotating = home.start([BINARY, "rotate", "base"])

    def is_waiting():
        rotating.check_running()
        for endpoint in bare, dev:
            if not aws.keys.works(aws.keys.issued[endpoint.get().json()["AccessKeyId"]]):
                raise RuntimeError("a program got a key that does not work")
        return "may hold the old key" in rotating.output

    eventually(is_waiting, 60)
    assert aws.keys.works(alice) and bare.key_id() != alice.id
    assert aws.whose(dev.key_id()) == ["alice", "dev"]
    assert "under way" in credkeep.fails("rotate", "base")
    clock.advance(20 * 60 + 1)
    assert finish(rotating) == 0
    assert_rotated(credkeep, aws, alice)
    assert [call.error for call in aws.sts.calls("AssumeRole")] == [None, None]


@pytest.mark.parametrize("place", ["file", "keyring"], indirect=True)
def test_it_uses_the_mfa_session_which_outlives_the_key(place, credkeep, home, aws, alice, clock):
    device, aws.access_keys.mfa_required = aws.iam.add_mfa_device(alice), True
    home.write_config({"profile dev": role(aws, "dev", mfa_serial=device.serial)})
    assert "name a profile with mfa_serial" in credkeep.fails("rotate", "base")
    assert "needs an MFA code" in credkeep.fails("rotate", "dev")
    credkeep.run("login", "dev", "--mfa-code", device.next_code())
    dev = credkeep.endpoint("dev")

    credkeep.run("rotate", "dev")

    clock.advance(7200)
    assert aws.whose(dev.key_id()) == ["alice", "mfa-session", "dev"]
    assert len(aws.sts.calls("GetSessionToken")) == 1
    assert_rotated(credkeep, aws, alice)


def test_another_users_keys_inherit_no_session(credkeep, home, aws, alice):
    device = aws.iam.add_mfa_device(alice)
    home.write_config({"profile dev": role(aws, "dev", mfa_serial=device.serial)})
    credkeep.run("rotate", "dev", "--mfa-code", device.next_code())
    home.replace(".aws/credentials", {"base": aws.iam.add_user("bob").profile})
    assert "needs an MFA code" in credkeep.fails("process", "dev")


# Each call, with whether AWS carries it out after the kill.
STEPS = [
    ("ListAccessKeys", False),
    ("CreateAccessKey", False),
    ("CreateAccessKey", True),
    ("accepting", False),
    ("waiting", False),
    ("DeleteAccessKey", False),
    ("DeleteAccessKey", True),
]


@pytest.mark.parametrize("place", ["file", "keyring"], indirect=True)
@pytest.mark.parametrize(("step", "is_done"), STEPS)
def test_killed_at_any_step_a_key_works_and_the_next_run_finishes(
    step, is_done, place, credkeep, home, aws, alice
):
    iam = aws.access_keys
    iam.delay = 1000 if step == "accepting" else 0
    if step == "waiting":
        credkeep.fetch("base")
    hang = iam.inject("hang", step, times=1)
    rotating = home.start([BINARY, "rotate", "base"])
    said = {"accepting": "waiting for AWS", "waiting": "may hold the old key"}.get(step)
    eventually(lambda: hang.hits or (said and said in rotating.output), 60)
    rotating.process.kill()
    credkeep.kill()
    if is_done:
        hang.release()
        eventually(lambda: iam.in_flight == 0)

    assert credkeep.json("check", "dev", "--json")["state"] == "valid"
    iam.delay = 0
    credkeep.run("rotate", "base", "--now")
    assert_rotated(credkeep, aws, alice)
    assert json.loads((home.state / "rotations.json").read_text())["rotations"] == []


def test_a_key_that_is_saved_but_not_yet_listed_is_no_stray(credkeep, home, aws, alice):
    """As after a kill between the write and its listing, with the old key still cached."""
    keyring = Keyring(home)
    credkeep.run("import", "profile", "base", "--move")
    credkeep.fetch("dev")
    aws.access_keys.delay = 1000
    rotating = home.start([BINARY, "rotate", "base"])
    rotating.wait_for("waiting for AWS")
    rotating.process.kill()
    _, new = aws.access_keys.of(alice.identity)
    aws.keys.known_from.clear()
    saved = {"version": 1, "access_key_id": new.id, "secret_access_key": new.secret}
    keyring.store("store:base", json.dumps(saved))

    credkeep.run("rotate", "base")
    assert only_key(aws, alice) == new
    assert_rotated(credkeep, aws, alice)


def test_a_key_that_aws_never_accepts_is_never_saved(credkeep, home, aws, alice, clock):
    aws.access_keys.delay, before = 1000, home.credentials.read_bytes()
    rotating = home.start([BINARY, "rotate", "base"])
    eventually(lambda: any(call.error for call in aws.sts.calls()))
    clock.advance(121)
    assert finish(rotating) == 1 and "old key is still saved" in rotating.output
    assert home.credentials.read_bytes() == before and aws.keys.works(alice)


@pytest.mark.parametrize("after_a_lost_reply", [False, True])
def test_a_second_key_of_the_users_is_left_alone(after_a_lost_reply, credkeep, aws, alice):
    if after_a_lost_reply:
        aws.access_keys.inject("reset", "CreateAccessKey", times=1)
        credkeep.fails("rotate", "base")
    second = aws.iam.add_user("alice")
    aws.keys.used.add(second.id)
    error = credkeep.fails("rotate", "base")
    assert f"two keys already, and IAM allows no third; the other is …{second.id[-4:]}" in error
    assert aws.access_keys.of(alice.identity) == [alice, second]


def test_what_would_break_or_cannot_be_saved_is_refused_first(credkeep, home, aws, alice):
    home.write_config({"profile helped": KeyProgram(home, alice).profile})
    for id in "helped", "env:default":
        assert "rests on no long-term keys" in credkeep.fails("rotate", id, env=alice.variables)
    assert "under a session policy" in credkeep.fails(
        "exec", "base", "--read-only", "--", BINARY, "rotate", "base"
    )
    home.credentials.chmod(0o400)
    assert "read-only" in credkeep.fails("rotate", "base")
    home.replace(".aws/credentials", {"base": alice.profile, "twin": alice.profile})
    assert "profile:twin has the key of profile:base too" in credkeep.fails("rotate", "base")
    home.replace(".aws/credentials", {"base": alice.profile})
    Keyring(home)
    credkeep.run("import", "profile", "base")
    for id in "base", "store:base":
        assert "would stop working" in credkeep.fails("rotate", id)
    credkeep.run("import", "profile", "base", "--move")
    home.write_settings({"connection c": {"IAMUserAccessKey": alice.id}})
    assert "connection:c has the key" in credkeep.fails("rotate", "store:base")
    credkeep.run("add", "store", "twin", input=f"{alice.id}\n{alice.secret}")
    assert "store:twin has the key" in credkeep.fails("rotate", "store:base")
    assert aws.access_keys.calls() == []


def test_an_unfinished_rotation_shows_and_belongs_to_its_own_file(credkeep, home, aws, alice):
    other = {"AWS_SHARED_CREDENTIALS_FILE": home.write("other", {"base": alice.profile})}
    credkeep.fetch("base")
    rotating = home.start([BINARY, "rotate", "base"])
    rotating.wait_for("Ctrl-C is safe")
    rotating.close()

    assert warnings(credkeep) == [1, 1, 1]
    assert "two keys already" in credkeep.fails("rotate", "base", "--now", env=other)
    assert "makes no other key" in credkeep.run("rotate", "base", "--now").stderr
    assert warnings(credkeep) == [0, 0, 0]
    assert_rotated(credkeep, aws, alice)


def warnings(credkeep):
    credkeep.run("check", "dev")
    commands = [credkeep.run(it, check=False) for it in ("list", "status", "doctor")]
    return [
        it.stdout.count("credkeep rotate") + it.stderr.count("credkeep rotate") for it in commands
    ]


def test_a_key_of_known_age_draws_one_warning_until_it_is_rotated(
    credkeep, home, aws, alice, clock
):
    clock.advance(100 * DAY)
    assert warnings(credkeep) == [0, 0, 0] and aws.access_keys.calls() == []
    assert "active and 100 days old" in credkeep.run("rotate", "base", "--dry-run").stdout
    assert warnings(credkeep) == [1, 1, 1]
    assert "profile:base is at least 100 days old" in credkeep.run("list").stderr
    for age in "101d", "off":
        home.write_settings(f"max_key_age = {age}")
        assert warnings(credkeep) == [0, 0, 0]
    home.write_settings("")
    credkeep.run("rotate", "base")
    assert warnings(credkeep) == [0, 0, 0]
    clock.advance(91 * DAY)
    assert warnings(credkeep) == [1, 1, 1]


def test_a_stored_key_is_as_old_as_iam_said_or_as_its_time_in_the_store(
    credkeep, home, alice, clock
):
    Keyring(home)
    created = alice.document() | {"CreateDate": timestamp(clock.now() - 200 * DAY)}
    credkeep.run("add", "store", "dated", input=json.dumps({"AccessKey": created}))
    credkeep.run("add", "store", "plain", input=f"{alice.id}\n{alice.secret}")
    said = credkeep.run("list").stderr
    assert "store:dated is at least 200 days" in said and "store:plain" not in said
    clock.advance(91 * DAY)
    assert "store:plain is at least 91 days" in credkeep.run("list").stderr


def test_the_stored_samples_are_read(credkeep, home, aws, alice):
    for name in "key-ages.json", "rotations.json":
        home.write(home.state / name, (ROOT / "tests/fixtures/v2/state" / name).read_bytes())
    sample = {"aws_access_key_id": "AKIASAMPLE", "aws_secret_access_key": "sample"}
    home.write_credentials({"base": alice.profile, "sample": sample})
    said = credkeep.run("list").stderr
    assert "profile:sample is at least" in said and "rotation of profile:sample" in said
    before = json.loads((home.state / "rotations.json").read_text())
    credkeep.run("rotate", "base")
    assert json.loads((home.state / "rotations.json").read_text()) == before
