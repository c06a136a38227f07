"""A state file that is damaged, unreadable or from a newer release is named, and never reset."""

import json

import pytest

from harness.disk import WITHOUT_PRIVILEGES
from harness.keyring import Keyring
from harness.two_roles import write_two_roles


def as_newer(whole):
    return json.dumps(json.loads(whole) | {"version": 99}).encode()


def without_version(whole):
    return whole.replace(b'"version"', b'"versio"')


DAMAGE = {
    "empty": lambda whole: b"",
    "cut short": lambda whole: whole[:-9],
    "zeroed": lambda whole: bytes(len(whole)),
    "doubled": lambda whole: whole * 2,
    "no content": lambda whole: b'{"version": 1}',
    "no version": without_version,
    "deeply nested": lambda whole: b"[" * 100_000,
}


@pytest.fixture
def endpoint(credkeep, home, aws):
    """What a running program holds, with the daemon stopped."""
    write_two_roles(home, aws)
    endpoint = credkeep.endpoint("dev")
    credkeep.run("use", "prod")
    credkeep.run("stop")
    return endpoint


def assert_nothing_was_lost(credkeep, aws, endpoint):
    assert credkeep.json("check", "--json")["id"] == "profile:prod"
    assert aws.whose(endpoint.key_id()) == ["alice", "dev"]


@pytest.mark.parametrize("name", ["grants.json", "workspaces.json", "endpoint.json"])
def test_a_damaged_file_stops_the_start_until_it_is_mended(credkeep, home, aws, endpoint, name):
    path = home.state / name
    whole = path.read_bytes()
    for kind, damage in DAMAGE.items():
        path.write_bytes(damage(whole))
        error = credkeep.fails("env", "dev")
        assert name in error and "damaged" in error and "move it away" in error, kind
        assert endpoint.token not in error
        assert path.read_bytes() == damage(whole), kind

    path.write_bytes(whole)
    assert_nothing_was_lost(credkeep, aws, endpoint)


@pytest.mark.parametrize("name", ["grants.json", "workspaces.json", "endpoint.json"])
def test_a_newer_file_is_left_for_the_newer_release(credkeep, home, endpoint, name):
    path = home.state / name
    for newer in as_newer(path.read_bytes()), b'{"version": 99, "unheard_of": []}':
        path.write_bytes(newer)
        for command in ["serve"], ["use", "dev"], ["revoke", "--all"]:
            error = credkeep.fails(*command)
            assert name in error and "newer" in error and "upgrade" in error
        assert path.read_bytes() == newer


def test_moving_a_damaged_file_away_costs_only_what_it_held(credkeep, home, aws, endpoint):
    path = home.write(home.state / "workspaces.json", "{")
    path.rename(home.path / "damaged")
    credkeep.serve()
    assert aws.whose(endpoint.key_id()) == ["alice", "dev"]


def test_doctor_names_a_damaged_file(credkeep, home, endpoint):
    home.write(home.state / "grants.json", "{")
    result = credkeep.run("doctor", check=False)
    assert result.returncode != 0
    assert "grants.json" in result.stdout + result.stderr


def test_an_emptied_token_does_not_open_anything(credkeep, home, endpoint):
    path = home.state / "grants.json"
    path.write_text(path.read_text().replace(endpoint.token, ""))
    assert "grants.json is damaged" in credkeep.fails("serve")


def test_an_unreadable_file_is_not_taken_for_a_missing_one(credkeep, home, aws, endpoint):
    path = home.state / "grants.json"
    path.chmod(0)
    with home.wrapped(*WITHOUT_PRIVILEGES):
        error = credkeep.fails("env", "dev")
    assert "grants.json" in error and "Permission denied" in error

    path.chmod(0o600)
    assert_nothing_was_lost(credkeep, aws, endpoint)


def test_read_only_files_lose_nothing(credkeep, home, aws, endpoint):
    for path in home.state.glob("*.json*"):
        path.chmod(0o400)
    with home.wrapped(*WITHOUT_PRIVILEGES):
        credkeep.serve()
    later = credkeep.granted("prod")
    credkeep.run("audit")
    assert any("audit" in problem for problem in credkeep.status()["problems"])
    credkeep.run("stop")

    assert_nothing_was_lost(credkeep, aws, endpoint)
    assert aws.whose(later.key_id()) == ["alice", "prod"]


@pytest.mark.parametrize("damage", [DAMAGE["empty"], DAMAGE["cut short"], as_newer])
def test_a_bad_list_of_stored_keys_spoils_only_the_store(credkeep, home, aws, damage):
    Keyring(home)
    alice = write_two_roles(home, aws)
    keys = f"{alice.id}\n{alice.secret}\n"
    credkeep.run("add", "store", "ci", input=keys)
    path = home.state / "keyring.json"
    whole = path.read_bytes()
    path.write_bytes(damage(whole))

    assert aws.whose(credkeep.fetch("dev")["AccessKeyId"]) == ["alice", "dev"]
    for command in ["env", "store:ci"], ["add", "store", "other"], ["remove", "store", "ci"]:
        assert "keyring.json" in credkeep.fails(*command, input=keys)
    assert "keyring.json" in credkeep.run("list", "--all").stderr
    assert path.read_bytes() == damage(whole)

    path.write_bytes(whole)
    assert credkeep.fetch("store:ci")["AccessKeyId"] == alice.id


def test_bad_lines_in_the_audit_log_hide_no_others(credkeep, home, endpoint):
    path = home.state / "audit.jsonl"
    before = credkeep.run("audit", "--json").stdout
    first = path.read_bytes().splitlines()[0]
    with path.open("ab") as log:
        log.write(as_newer(first) + b"\n\xff\0\0\n" + first[:30])

    credkeep.granted("dev", "--name", "afterwards")
    result = credkeep.run("audit", "--json")
    assert result.stdout.startswith(before) and "afterwards" in result.stdout
    assert "3 lines are damaged or from a newer" in result.stderr
