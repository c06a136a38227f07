"""The disk fills up or turns read-only: what was there works on, and what is refused says so."""

import json

import pytest

from harness.disk import Disk
from harness.grants import audit
from harness.keyring import Keyring
from harness.sign_in import SESSION, sso_profile
from harness.times import HOUR, MINUTE
from harness.two_roles import write_two_roles
from harness.waiting import eventually

FULL = "No space left"


@pytest.fixture
def disk(home, aws):
    write_two_roles(home, aws)
    return Disk(home, home.credkeep_home)


@pytest.fixture
def aws_disk(home):
    return Disk(home, home.config.parent)


def stored(disk):
    return {path.name: path.read_bytes() for path in disk.path.glob("state/*.json")}


def test_a_full_disk_refuses_changes_and_goes_on_serving(credkeep, aws, clock, disk):
    endpoint = credkeep.endpoint("dev")
    credkeep.run("use", "dev")
    first, before = endpoint.key_id(), stored(disk)
    disk.fill()

    for command in ["grant", "prod"], ["env", "prod"], ["use", "prod"], ["container", "prod"]:
        error = credkeep.fails(*command)
        assert FULL in error and "free some disk space" in error
    assert stored(disk) == before
    assert credkeep.json("check", "--json")["id"] == "profile:dev"
    assert credkeep.endpoint("dev") == endpoint
    assert aws.whose(credkeep.json("process", "prod")["AccessKeyId"]) == ["alice", "prod"]
    clock.advance(2 * HOUR)
    assert endpoint.key_id() != first

    disk.mend()
    assert aws.whose(credkeep.fetch("prod")["AccessKeyId"]) == ["alice", "prod"]
    assert not list(disk.path.rglob(".*"))


def test_the_daemon_restarts_on_a_full_disk(credkeep, aws, disk):
    endpoint = credkeep.endpoint("dev")
    endpoint.credentials()
    disk.fill()
    credkeep.run("stop")
    assert credkeep.endpoint("dev") == endpoint
    assert aws.whose(endpoint.key_id()) == ["alice", "dev"]


def test_a_first_start_on_a_full_disk_says_so(credkeep, aws, disk):
    disk.fill()
    assert FULL in credkeep.fails("env", "dev")
    disk.mend()
    assert aws.whose(credkeep.fetch("dev")["AccessKeyId"]) == ["alice", "dev"]


def test_a_revocation_on_a_full_disk_holds_at_once_and_lasts_once_there_is_room(credkeep, disk):
    endpoint = credkeep.granted("dev", "--name", "leaked")
    credkeep.granted("dev", "--name", "other")
    disk.fill()
    assert FULL in credkeep.fails("revoke", "leaked")
    assert endpoint.get().status == 401

    disk.mend()
    credkeep.run("revoke", "leaked", check=False)
    credkeep.run("stop")
    credkeep.serve()
    assert endpoint.get().status == 401


def test_audit_records_wait_for_room(credkeep, disk):
    endpoint = credkeep.granted("dev", "--name", "watched")
    credkeep.run("audit")
    log = disk.path / "state/audit.jsonl"
    log.write_bytes(log.read_bytes().ljust(65_536, b"\n"))  # no room is left in its last page
    disk.fill()
    endpoint.credentials()
    eventually(lambda: any("audit" in problem for problem in credkeep.status()["problems"]))

    disk.mend()
    assert [record["grant"] for record in audit(credkeep, "fetch")] == ["watched"]
    assert credkeep.status()["problems"] == []


def test_a_containers_file_comes_back_when_there_is_room(credkeep, aws, clock, disk):
    credkeep.run("container", "dev", "--via", "file")
    # The command writes the file once, and then the task that keeps it fresh does.
    eventually(lambda: sum(record["count"] for record in audit(credkeep, "fetch")) >= 2)
    [path] = disk.path.rglob("credentials.json")
    disk.fill()
    clock.advance(6 * MINUTE)
    eventually(lambda: any(FULL in problem for problem in credkeep.status()["problems"]))
    assert aws.whose(json.loads(path.read_text())["AccessKeyId"]) == ["alice", "dev"]

    disk.mend()
    clock.advance(2 * HOUR)

    def is_fresh():
        key = path.exists() and json.loads(path.read_text())["AccessKeyId"]
        return key and aws.keys.issued[key].expires > clock.now()

    eventually(is_fresh)


def test_a_read_only_disk_refuses_changes_and_goes_on_serving(credkeep, aws, disk):
    endpoint = credkeep.endpoint("dev")
    before = stored(disk)
    disk.make_read_only()
    for command in ["grant", "prod"], ["use", "prod"]:
        error = credkeep.fails(*command)
        assert "Read-only" in error and "make it writable" in error
    assert aws.whose(endpoint.key_id()) == ["alice", "dev"]

    credkeep.run("stop")
    assert "Read-only" in credkeep.fails("env", "dev")
    assert "profile:dev" in credkeep.run("list").stdout
    assert stored(disk) == before

    disk.mend()
    assert credkeep.endpoint("dev") == endpoint


def test_the_settings_are_kept_whole_on_a_full_disk(credkeep, disk):
    credkeep.run("add", "connection", "old", "--use-default-sdk-auth")
    before = (disk.path / "config").read_bytes()
    disk.fill()
    assert FULL in credkeep.fails("add", "connection", "new", "--use-default-sdk-auth")
    assert (disk.path / "config").read_bytes() == before


def test_the_aws_files_are_kept_whole_on_a_full_disk(credkeep, home, aws, aws_disk):
    Keyring(home)
    aws.portal.assign("Reader")
    aws.portal.write_cache(aws_disk.path.parent, "corp")
    files = [
        home.write(aws_disk.path / "config", SESSION),
        home.write(aws_disk.path / "credentials", {"base": aws.iam.add_user("alice").profile}),
    ]
    before = [path.read_bytes() for path in files]
    aws_disk.fill()
    assert FULL in credkeep.fails("import", "sso", "corp", "--write")
    assert FULL in credkeep.fails("import", "profile", "base", "--move")
    assert [path.read_bytes() for path in files] == before


def test_a_sign_in_refreshed_on_a_full_disk_is_not_lost(credkeep, home, aws, clock, aws_disk):
    aws.portal.assign("Reader")
    aws.portal.write_cache(aws_disk.path.parent, "corp")
    home.write(aws_disk.path / "config", {"profile portal": sso_profile("Reader"), **SESSION})
    endpoint = credkeep.endpoint("portal")
    aws_disk.fill()
    for _ in range(2):
        clock.advance(61 * MINUTE)
        assert aws.whose(endpoint.key_id()) == ["sso-user", "Reader"]

    aws_disk.mend()
    credkeep.run("stop")
    assert aws.whose(credkeep.fetch("portal")["AccessKeyId"]) == ["sso-user", "Reader"]
