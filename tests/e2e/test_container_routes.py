"""Real boto3 in namespaces, as another user, set up from what `container` prints."""

import json
import os
import signal
import threading
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace

import pytest

from harness.container_formats import READERS
from harness.endpoint import Endpoint, request
from harness.files import holding
from harness.namespaces import (
    OTHER_UID,
    OWN_NETWORK,
    ContainedBoto3,
    require_namespaces,
    run_script,
)
from harness.paths import BINARY
from harness.sdk import sdk_client
from harness.two_roles import role_profiles, secrets_issued, write_two_roles
from harness.waiting import eventually

ROUTES = ["host", "relay", "file"]
PAST_EXPIRY = 3700


@pytest.fixture(autouse=True)
def alice(home, aws):
    return write_two_roles(home, aws)


@pytest.fixture
def set_up(credkeep, home):
    def set_up(via, format="docker", id="dev"):
        printed = credkeep.run("container", id, "--via", via, "--format", format).stdout
        return READERS[format](home, printed)

    return set_up


def key_in_file(container):
    path = container.folder / "credentials.json"
    try:
        return json.loads(path.read_text())["AccessKeyId"]
    except FileNotFoundError:
        return None


@pytest.mark.parametrize(
    ("via", "format"),
    [
        ("host", "devcontainer"),
        ("relay", "docker"),
        ("relay", "compose"),
        ("relay", "devcontainer"),
        ("file", "docker"),
    ],
)
def test_boto3_outlives_a_renewal_and_restarts(via, format, set_up, credkeep, home, aws, clock):
    container = set_up(via, format)
    client = ContainedBoto3(home, clock, container)
    first = client.attempt()
    assert (first.get("Error"), first["uid"], first["region"]) == (None, OTHER_UID, "eu-west-1")
    assert first["method"] == ("custom-process" if via == "file" else "container-role")
    arn = sdk_client("sts", aws.sts.url, first["keys"]).get_caller_identity()["Arn"]
    assert ":assumed-role/dev/" in arn
    seen = [first["keys"]["aws_access_key_id"]]

    def expect_a_new_key():
        if via == "file":
            eventually(lambda: key_in_file(container) not in [None, *seen])
        key = client.key_id()
        assert key not in seen
        assert aws.whose(key) == ["alice", "dev"]
        assert aws.keys.issued[key].expires > clock.now()
        seen.append(key)

    clock.advance(PAST_EXPIRY)
    expect_a_new_key()
    for end in (lambda: credkeep.run("stop"), credkeep.kill):
        end()
        clock.advance(PAST_EXPIRY)
        credkeep.serve()
        expect_a_new_key()
    assert len(aws.sts.calls("AssumeRole")) == 4


@pytest.mark.parametrize("via", ROUTES)
def test_a_container_follows_an_edit_and_ends_with_its_grant(
    via, set_up, credkeep, home, aws, clock
):
    container = set_up(via)
    client = ContainedBoto3(home, clock, container)
    assert aws.whose(client.key_id()) == ["alice", "dev"]

    home.replace(home.config, role_profiles(aws, dev="edited"))
    credkeep.run("check", "dev")
    clock.advance(21 * 60)
    eventually(lambda: aws.whose(client.key_id()) == ["alice", "edited"])

    held = client.key_id()
    credkeep.run("revoke", container.folder.name)
    assert list(container.folder.glob("*")) == []
    clock.advance(PAST_EXPIRY)
    # When a refresh fails, boto3 may go on with the keys that it has, expired or not.
    after = client.attempt()
    assert "Error" in after or after["keys"]["aws_access_key_id"] == held


def test_a_revoked_container_stays_out_when_the_grant_is_made_again(set_up, credkeep, home, clock):
    client = ContainedBoto3(home, clock, set_up("file"))
    client.key_id()
    credkeep.run("revoke", "--all")
    clock.advance(PAST_EXPIRY)
    assert key_in_file(set_up("file"))
    assert "Error" in client.attempt()


def test_a_container_reads_its_folder_and_nothing_else_of_the_host(set_up, home):
    script = f"""
        ls /run/credkeep
        touch /run/credkeep/new 2>/dev/null && echo writable
        test -e {home.path} && echo home
    """
    assert run_script(home, set_up("relay"), script).split() == ["credentials.sock", "token"]


def test_without_the_relay_a_container_cannot_reach_the_host(set_up, home, clock):
    bridged = replace(set_up("host"), network="own")
    assert "Could not connect" in ContainedBoto3(home, clock, bridged).attempt()["Error"]


@pytest.mark.parametrize("via", ROUTES)
def test_the_folder_is_open_to_a_mount_under_the_services_umask(via, set_up, credkeep, home):
    home.run("sh", "-c", 'umask 077; exec "$0" check dev', BINARY)
    folder = set_up(via).folder
    assert folder.stat().st_mode & 0o777 == 0o755
    assert all(path.stat().st_mode & 0o004 for path in folder.iterdir())
    assert folder.parent.stat().st_mode & 0o777 == 0o700


def test_only_the_file_route_puts_credentials_on_disk(set_up, credkeep, home, aws, alice, folder):
    runtime = folder / "runtime"
    runtime.mkdir(0o700)
    home.env |= {"CREDKEEP_HOME": None, "XDG_RUNTIME_DIR": str(runtime)}

    def files_with_secrets():
        files = [path for path in folder.rglob("*") if path != home.credentials]
        return holding(files, *secrets_issued(aws))

    set_up("host"), set_up("relay")
    assert files_with_secrets() == []
    mounted = set_up("file").folder
    assert mounted.is_relative_to(runtime)
    assert files_with_secrets() == [mounted / "credentials.json"]
    assert sorted(path.name for path in mounted.iterdir()) == ["config", "credentials.json"]
    assert str(mounted) in credkeep.run("container", "dev", "--via", "file").stderr
    credkeep.run("revoke", "--all")
    assert files_with_secrets() == []


def test_keys_baked_into_the_image_do_not_beat_the_file(set_up, home, aws, clock):
    baked = home.write("image/credentials", {"default": aws.iam.add_user("baked").profile}, 0o644)
    container = set_up("file")
    container.mounts["/home/app/.aws/credentials"] = baked
    assert aws.whose(ContainedBoto3(home, clock, container).key_id()) == ["alice", "dev"]


def test_the_file_is_always_there_and_whole_while_it_is_renewed(set_up, aws, clock):
    path = set_up("file").folder / "credentials.json"
    done = threading.Event()

    def read_on():
        keys = set()
        while not done.wait(0.0005):
            keys.add(json.loads(path.read_text())["AccessKeyId"])
        return keys

    with ThreadPoolExecutor() as pool:
        reader = pool.submit(read_on)
        try:
            for _ in range(24):
                before = path.read_text()
                clock.advance(6 * 60)
                eventually(lambda before=before: path.read_text() != before)
        finally:
            done.set()
    assert len(reader.result()) >= 3


def test_the_file_goes_with_its_profile_and_comes_back(set_up, home, aws):
    container = set_up("file")
    home.replace(home.config, role_profiles(aws, prod="prod"))
    eventually(lambda: key_in_file(container) is None)
    home.replace(home.config, role_profiles(aws, dev="back"))
    assert aws.whose(eventually(lambda: key_in_file(container))) == ["alice", "back"]


def test_the_file_outlasts_an_outage_until_it_expires(set_up, aws, clock):
    container = set_up("file")
    key = key_in_file(container)
    outage = aws.sts.inject("5xx")
    clock.advance(50 * 60)
    eventually(lambda: outage.hits)
    assert key_in_file(container) == key
    clock.advance(11 * 60)
    eventually(lambda: key_in_file(container) is None, timeout=30)
    outage.clear()

    def recovered():
        clock.advance(30)
        return key_in_file(container)

    assert eventually(recovered, timeout=30, interval=0.1) != key


def test_the_file_goes_with_a_logout(set_up, credkeep, home, aws, alice):
    device, profiles = aws.iam.add_mfa_device(alice), role_profiles(aws, dev="dev")
    profiles["profile dev"]["mfa_serial"] = device.serial
    home.write_config(profiles)
    container = set_up("file")
    assert key_in_file(container) is None
    credkeep.run("login", "dev", "--mfa-code", device.next_code())
    eventually(lambda: key_in_file(container))
    credkeep.run("logout", "dev")
    eventually(lambda: key_in_file(container) is None)


def test_a_revoke_while_aws_is_slow_leaves_no_file(set_up, credkeep, aws):
    container = set_up("file")
    credkeep.run("stop")
    hang = aws.sts.inject("hang")
    credkeep.run("revoke", "--all")
    hang.release()
    credkeep.run("check", "dev")
    assert list(container.folder.glob("*")) == []


def test_a_runtime_folder_lost_to_a_reboot_is_made_again(set_up, credkeep, home):
    folders = [set_up(via).folder for via in ROUTES]
    names = [sorted(os.listdir(folder)) for folder in folders]
    credkeep.run("stop")
    home.run("rm", "-r", home.credkeep_home / "run")
    credkeep.serve()
    eventually(lambda: [sorted(os.listdir(folder)) for folder in folders] == names)


def start_relay(home, to):
    relay = home.start([BINARY, "relay", "--listen", "127.0.0.1:0", "--to", to])
    return relay, "http://" + relay.wait_for(r"relaying (\S+) to")[1]


def test_the_mounted_socket_serves_one_id_and_no_control(set_up, home, aws):
    folder = set_up("relay").folder
    _, url = start_relay(home, folder / "credentials.sock")
    token = (folder / "token").read_text()
    assert aws.whose(Endpoint(f"{url}/v1/credentials/dev", token).key_id()) == ["alice", "dev"]
    assert Endpoint(f"{url}/v1/credentials/prod", token).get().status == 403
    assert Endpoint(f"{url}/v1/credentials/dev", "").get().status == 401
    call = json.dumps({"version": "0", "call": "stop"})
    assert request(f"{url}/v1/control", {"Authorization": token}, "POST", call).status == 405


def test_the_relay_forwards_to_a_host_name_and_explains_a_stopped_daemon(credkeep, home, aws):
    direct = credkeep.endpoint("dev")
    relay, url = start_relay(home, f"localhost:{credkeep.status()['port']}")
    relayed = Endpoint(f"{url}/v1/credentials/dev", direct.token)
    assert relayed.key_id() == direct.key_id()
    credkeep.run("stop")
    refused = relayed.get()
    assert (refused.status, "credkeep check" in refused.json()["message"]) == (503, True)
    credkeep.serve()
    assert aws.whose(relayed.key_id()) == ["alice", "dev"]
    relay.process.send_signal(signal.SIGTERM)
    assert relay.process.wait(10) == 0


def test_the_relay_refuses_the_control_socket(credkeep, home):
    credkeep.serve()
    link = home.path / "link.sock"
    link.symlink_to(home.credkeep_home / "run/control.sock")
    for path in (link.resolve(), link):
        assert "control socket" in credkeep.fails("relay", "--listen", "127.0.0.1:0", "--to", path)


@pytest.mark.parametrize("command", ["serve", "relay"])
def test_listening_beyond_loopback_needs_a_flag_and_warns(command, credkeep, home):
    require_namespaces()
    listen = [*OWN_NETWORK, BINARY, command, "--listen", "0.0.0.0:24100"]
    refused = home.run(*listen, check=False)
    assert refused.returncode != 0
    assert "--allow-remote" in refused.stderr
    allowed = home.start([*listen, "--allow-remote"])
    allowed.wait_for(r"(?s)warning: .*not loopback.*(serving|relaying)")
