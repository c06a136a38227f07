"""A process dies in the middle of a write: the file is the old one or the new one, whole."""

import os
import random
import resource
import signal
import time
from concurrent.futures import ThreadPoolExecutor
from itertools import count

import pytest

from harness.endpoint import Endpoint
from harness.keyring import Keyring
from harness.sign_in import SESSION, sso_profile
from harness.times import MINUTE
from harness.two_roles import write_two_roles
from harness.waiting import eventually

# The kernel ends a process at the byte where a file passes this size. As with `kill -9`, none of
# its own code runs afterwards; unlike with it, the moment is the same in every run.
CUT = 40
ADD_CONNECTION = ["add", "connection", "new", "--use-default-sdk-auth"]


@pytest.fixture(autouse=True)
def alice(home, aws):
    home.env["CREDKEEP_LOG"] = "off"
    return write_two_roles(home, aws)


def die_at_byte(daemon, size):
    resource.prlimit(daemon.pid, resource.RLIMIT_FSIZE, (size, size))


def start_without_audit(credkeep, home):
    """The limit spares a device, so the write that kills is the one under test."""
    home.write(home.state / "audit.jsonl", "").unlink()
    (home.state / "audit.jsonl").symlink_to(os.devnull)
    return credkeep.serve()


def run_until_cut(credkeep, home, *command, size=CUT, **options):
    with home.wrapped("prlimit", f"--fsize={size}", "--core=0"):
        assert credkeep.run(*command, check=False, **options).returncode == -signal.SIGXFSZ


def drafts_in(folder):
    """What unfinished writes have left. An empty file gives nothing away."""
    return [path for path in folder.glob(".*") if path.stat().st_size]


def test_every_token_that_was_handed_out_survives_kill_9(credkeep, home):
    handed_out, numbers, chance = [], count(), random.Random(1)

    def grant_until_killed(daemon):
        while daemon.process.poll() is None:
            result = credkeep.run("grant", "base", f"--name=n{next(numbers)}", check=False)
            if result.returncode == 0:
                handed_out.append(result.stdout.strip())

    url = credkeep.granted("base").url
    for _ in range(12):
        credkeep.run("stop", check=False)
        daemon, target = credkeep.serve(), len(handed_out) + 1
        with ThreadPoolExecutor(2) as pool:
            granting = [pool.submit(grant_until_killed, daemon) for _ in range(2)]
            try:
                eventually(lambda target=target: len(handed_out) >= target)
                # Aims for the moment at which a write has its draft in the folder.
                earlier = set(home.state.glob(".*"))
                deadline = time.monotonic() + chance.uniform(0, 0.2)
                while time.monotonic() < deadline and set(home.state.glob(".*")) <= earlier:
                    pass
            finally:
                daemon.process.kill()
                daemon.process.wait()
            for client in granting:
                client.result()

    credkeep.run("stop", check=False)
    credkeep.serve()
    assert {Endpoint(url, token).get().status for token in handed_out} == {200}
    assert drafts_in(home.state) == []


@pytest.mark.parametrize(
    ("name", "command"),
    [
        ("grants.json", ["grant", "prod"]),
        ("grants.json", ["revoke", "spare"]),
        ("workspaces.json", ["use", "dev"]),
    ],
)
def test_a_daemon_that_dies_in_a_write_leaves_the_old_state(credkeep, home, aws, name, command):
    daemon = start_without_audit(credkeep, home)
    endpoint = credkeep.granted("dev")
    credkeep.granted("dev", "--name", "spare")
    credkeep.run("use", "prod")
    before = (home.state / name).read_bytes()

    die_at_byte(daemon, CUT)
    # Some commands start a new daemon and ask again, so that one is made to die as well.
    with home.wrapped("prlimit", f"--fsize={CUT}", "--core=0"):
        credkeep.fails(*command)
    assert daemon.process.wait(10) == -signal.SIGXFSZ
    assert (home.state / name).read_bytes() == before

    assert credkeep.json("check", "--json")["id"] == "profile:prod"
    assert aws.whose(endpoint.key_id()) == ["alice", "dev"]
    assert drafts_in(home.state) == []


def test_a_death_in_the_first_start_does_not_stop_the_second(credkeep, home, aws):
    run_until_cut(credkeep, home, "serve", size=5)
    assert aws.whose(credkeep.fetch("dev")["AccessKeyId"]) == ["alice", "dev"]


def test_a_death_in_the_audit_log_costs_only_that_record(credkeep, home):
    daemon = credkeep.serve()
    endpoint = credkeep.granted("dev", "--name", "before")
    before = credkeep.run("audit", "--json").stdout
    die_at_byte(daemon, (home.state / "audit.jsonl").stat().st_size + CUT)
    Endpoint(endpoint.url, "wrong").get()
    assert daemon.process.wait(10) == -signal.SIGXFSZ

    credkeep.granted("dev", "--name", "afterwards")
    after = credkeep.run("audit", "--json").stdout
    assert after.startswith(before) and "afterwards" in after


def test_a_death_in_a_token_refresh_leaves_the_cli_its_sign_in(credkeep, home, aws, clock):
    aws.portal.assign("Reader")
    aws.portal.rotates_refresh_tokens = False
    cache = aws.portal.write_cache(home.path, "corp")
    home.write_config({"profile portal": sso_profile("Reader"), **SESSION})
    daemon = start_without_audit(credkeep, home)
    endpoint, before = credkeep.endpoint("portal"), cache.read_bytes()

    die_at_byte(daemon, len(before) - CUT)
    clock.advance(50 * MINUTE)
    assert daemon.process.wait(10) == -signal.SIGXFSZ
    assert cache.read_bytes() == before

    credkeep.serve()
    assert aws.whose(endpoint.key_id()) == ["sso-user", "Reader"]
    credkeep.run("logout", "portal")
    assert drafts_in(cache.parent) == []


def test_a_death_in_a_containers_file_leaves_it_whole(credkeep, home, clock):
    daemon = start_without_audit(credkeep, home)
    credkeep.run("container", "dev", "--via", "file")
    [path] = home.credkeep_home.rglob("credentials.json")
    before = path.read_bytes()

    die_at_byte(daemon, CUT)
    clock.advance(10 * MINUTE)
    assert daemon.process.wait(10) == -signal.SIGXFSZ
    assert path.read_bytes() == before

    credkeep.serve()
    eventually(lambda: path.read_bytes() != before)
    credkeep.run("stop")
    assert drafts_in(path.parent) == []


@pytest.mark.parametrize("command", [ADD_CONNECTION, ["remove", "connection", "old"]])
def test_a_death_in_an_edit_of_the_settings_changes_nothing(credkeep, home, command):
    home.write_settings("# " + "x" * CUT + "\n[connection old]\nUseDefaultSdkAuth = true\n")
    before = home.settings.read_bytes()
    run_until_cut(credkeep, home, *command)
    assert home.settings.read_bytes() == before

    credkeep.run(*command)
    assert home.settings.read_bytes() != before


def test_a_death_in_an_import_of_roles_changes_nothing(credkeep, home, aws):
    aws.portal.assign("Reader")
    aws.portal.write_cache(home.path, "corp")
    before = home.write_config(SESSION).read_bytes()
    run_until_cut(credkeep, home, "import", "sso", "corp", "--write")
    assert home.config.read_bytes() == before


@pytest.mark.parametrize("size", [CUT, 2000], ids=["in the list", "in the file"])
def test_a_death_in_a_move_to_the_keyring_loses_no_keys(credkeep, home, aws, alice, size):
    Keyring(home)
    padding = {f"other{n}": aws.iam.add_user("bob").profile for n in range(30)}
    before = home.write_credentials({"base": alice.profile, **padding}).read_bytes()
    run_until_cut(credkeep, home, "import", "profile", "base", "--move", size=size)
    assert home.credentials.read_bytes() == before

    credkeep.run("import", "profile", "base", "--move")
    assert credkeep.fetch("base")["AccessKeyId"] == alice.id
    assert drafts_in(home.config.parent) == []
