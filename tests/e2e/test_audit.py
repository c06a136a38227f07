"""`audit`: who fetched what, in a log that stays small and never holds a request up."""

import fcntl
import re
import signal
from dataclasses import replace
from datetime import datetime

import pytest

from harness.grants import audit
from harness.paths import BINARY
from harness.two_roles import role_profiles, secrets_issued, write_two_roles
from harness.waiting import eventually

MEBIBYTE = 2**20


@pytest.fixture(autouse=True)
def alice(home, aws):
    return write_two_roles(home, aws)


@pytest.fixture
def ci(credkeep):
    return credkeep.granted("dev", "--name", "ci")


@pytest.fixture
def log(home):
    return home.credkeep_home / "state/audit.jsonl"


def subjects(records):
    return [(record["grant"], record["id"]) for record in records]


def fill(log):
    """Empty lines up to the limit, so that the next record starts a new file."""
    with log.open("ab") as file:
        file.write(b"\n" * (MEBIBYTE - log.stat().st_size))


def test_a_fetch_shows_the_grant_the_id_and_the_time(ci, credkeep, clock):
    clock.advance(5000)
    before = clock.now()
    ci.credentials()
    credkeep.run("revoke", "ci")
    records = audit(credkeep)
    assert [record["event"] for record in records] == ["grant", "fetch", "revoke"]
    assert subjects(records) == [("ci", "profile:dev")] * 3
    assert before - 1 <= datetime.fromisoformat(records[1]["time"]).timestamp() <= clock.now()
    assert re.search(r"(?m)^\S+Z +fetch +profile:dev by ci$", credkeep.run("audit").stdout)


def test_credentials_printed_by_process_are_recorded_too(credkeep):
    credkeep.run("process", "dev")
    assert [record["id"] for record in audit(credkeep, "fetch")] == ["profile:dev"]


def test_refusals_show_who_was_refused_what(ci, credkeep, aws):
    aws.sts.inject("refuse")
    answers = [
        replace(ci, token="wrong").get(),
        replace(ci, url=ci.url.replace("dev", "prod")).get(),
        ci.get({"Origin": "http://localhost"}),
        ci.get(),
    ]
    assert [answer.status for answer in answers] == [401, 403, 403, 400]
    refused = audit(credkeep, "refused")
    assert len({record["detail"] for record in refused}) == 4
    assert {("ci", "profile:prod"), ("ci", "profile:dev"), (None, None)} == set(subjects(refused))
    assert audit(credkeep, "fetch") == []


def test_logins_logouts_and_reloads_are_recorded(credkeep, home, aws, alice):
    device = aws.iam.add_mfa_device(alice)
    credkeep.serve()
    profiles = role_profiles(aws, dev="dev")
    profiles["profile dev"]["mfa_serial"] = device.serial
    home.replace(home.config, profiles)
    eventually(lambda: audit(credkeep, "reload"))
    code = device.next_code()
    credkeep.run("login", "dev", "--mfa-code", code)
    credkeep.run("logout", "dev")
    for event in ("login", "logout"):
        assert [record["id"] for record in audit(credkeep, event)] == ["profile:dev"]
    assert code not in credkeep.run("audit").stdout


def test_no_secret_and_no_text_of_a_client_is_kept(ci, credkeep, aws, log):
    ci.credentials()
    replace(ci, url=f"{ci.url}%1B%5B2J{ci.token}").get()
    replace(ci, token=f"{ci.token}pasted").get({"User-Agent": "pasted"})
    assert len(audit(credkeep, "refused")) == 2
    kept = log.read_text()
    assert not any(text in kept for text in [ci.token[:16], "pasted", "[2J", *secrets_issued(aws)])
    assert log.stat().st_mode & 0o777 == 0o600


def test_repeats_fold_into_a_count(ci, credkeep, log):
    for number in range(200):
        ci.credentials()
        replace(ci, token=str(number)).get()
        replace(ci, url=f"{ci.url}{number}").get()
    assert [record["count"] for record in audit(credkeep)] == [1, 200, 200, 200]
    assert "x200" in credkeep.run("audit").stdout
    assert len(log.read_text().splitlines()) < 10


def test_it_is_read_after_a_stop_and_starts_no_daemon(credkeep):
    assert audit(credkeep) == []
    endpoint = credkeep.granted("dev")
    endpoint.credentials(), endpoint.credentials()
    credkeep.run("stop")
    assert [record["count"] for record in audit(credkeep, "fetch")] == [2]
    assert credkeep.status() is None


def test_it_stays_bounded_and_drops_the_oldest(ci, credkeep, log):
    for name in ("first", "second", "third"):
        audit(credkeep)
        fill(log)
        credkeep.granted("dev", "--name", name)
    assert [record["grant"] for record in audit(credkeep)] == ["second", "third"]
    assert sum(path.stat().st_size for path in log.parent.glob("audit*")) <= 2 * MEBIBYTE


@pytest.mark.parametrize("options", [[], ["--json"]], ids=["text", "json"])
def test_follow_goes_on_through_a_new_file_and_a_new_daemon(options, ci, credkeep, home, log):
    follower = home.start([BINARY, "audit", "--follow", *options])
    follower.wait_for("grant")
    ci.credentials()
    follower.wait_for("fetch")
    fill(log)
    credkeep.run("stop")
    credkeep.run("revoke", "ci")
    follower.wait_for("revoke")
    assert len(follower.output.splitlines()) == 3


def test_a_torn_line_costs_only_itself(ci, credkeep, log):
    credkeep.run("stop")
    with log.open("ab") as file:
        file.write(b'\xff\x00\n{"version":1,"ti')
    credkeep.run("revoke", "ci")
    assert [record["event"] for record in audit(credkeep)] == ["grant", "revoke"]
    assert "2 lines" in credkeep.run("audit").stderr


def test_a_log_that_cannot_be_written_holds_up_nothing_and_is_reported(ci, credkeep, log):
    audit(credkeep)
    log.unlink()
    log.mkdir()
    ci.credentials()
    eventually(lambda: any("audit" in problem for problem in credkeep.status()["problems"]))
    assert ci.get().status == 200
    log.rmdir()
    credkeep.run("revoke", "ci")
    assert subjects(audit(credkeep, "revoke")) == [("ci", "profile:dev")]
    assert credkeep.status()["problems"] == []


def test_a_write_that_hangs_holds_up_no_request_and_no_stop(ci, credkeep, log):
    audit(credkeep)
    # The kernel holds a writer's `open` back while this lease lasts. SIGURG says so, harmlessly.
    with log.open("rb") as leased:
        fcntl.fcntl(leased, fcntl.F_SETSIG, signal.SIGURG)
        fcntl.fcntl(leased, fcntl.F_SETLEASE, fcntl.F_RDLCK)
        ci.credentials()
        eventually(lambda: fcntl.fcntl(leased, fcntl.F_GETLEASE) == fcntl.F_UNLCK)
        assert [ci.get(timeout=10).status for _ in range(20)] == [200] * 20
        credkeep.run("stop", timeout=15)
        assert b"fetch" not in leased.read()


def test_a_grant_of_several_ids_shows_each(credkeep):
    credkeep.granted("dev", "prod", "--name", "both")
    expected = [("both", "profile:dev"), ("both", "profile:prod")]
    assert sorted(subjects(audit(credkeep, "grant"))) == expected
