"""Edits reach the endpoint by themselves, however they are saved."""

import os
import shutil
import signal
import sys
import time

import pytest

from harness.profiles import comes_to_serve, made_up_keys, problems
from harness.waiting import eventually


def version(key_id):
    return f"[dev]\naws_access_key_id = {key_id}\naws_secret_access_key = s\n"


def point(link, target):
    draft = link.with_name("draft-link")
    draft.symlink_to(target)
    draft.replace(link)


def in_place(home, path, text):
    home.write(path, text)


def by_rename(home, path, text):
    home.replace(path, text)


def from_another_folder(home, path, text):
    home.write("elsewhere/draft", text).replace(path)


def with_a_backup(home, path, text):
    backup = path.rename(f"{path}~")
    home.write(path, text)
    backup.unlink()


def delete_then_create(home, path, text):
    path.unlink()
    home.write(path, text)


def keeping_size_and_time(home, path, text):
    before = path.stat()
    with path.open("r+") as file:
        file.write(text)
    os.utime(path, ns=(before.st_atime_ns, before.st_mtime_ns))


def with_its_folder(home, path, text):
    draft = home.write(f"new-folder/{path.name}", text)
    old = path.parent.rename(home.path / "old-folder")
    draft.parent.rename(path.parent)
    shutil.rmtree(old)


SAVES = [
    in_place,
    by_rename,
    from_another_folder,
    with_a_backup,
    delete_then_create,
    keeping_size_and_time,
    with_its_folder,
]


def follows_every_save(home, endpoint, path, saves=SAVES):
    """An edit in place follows each, to show that the watch has survived."""
    for number, save in enumerate(saves):
        for step, key_id in ((save, f"A{number}"), (in_place, f"B{number}")):
            step(home, path, version(key_id))
            comes_to_serve(endpoint, key_id)


@pytest.fixture
def endpoint(credkeep, home):
    home.write_credentials(version("V0"))
    return credkeep.endpoint("dev")


def test_every_style_of_saving_is_followed(credkeep, home, endpoint):
    follows_every_save(home, endpoint, home.credentials)
    assert credkeep.status()["watching"] == "events"


def test_a_file_that_a_variable_names_is_followed(credkeep, home, folder):
    path = home.write(folder / "outside/keys", version("V0"))
    home.env["AWS_SHARED_CREDENTIALS_FILE"] = path
    follows_every_save(home, credkeep.endpoint("dev"), path)


@pytest.mark.parametrize("link", ["absolute", "relative", "twice", "folder"])
def test_the_target_of_a_symlink_is_followed(credkeep, home, link):
    target = home.write("dotfiles/aws/credentials", version("V0"))
    if link == "folder":
        home.credentials.parent.symlink_to("dotfiles/aws")
    else:
        home.credentials.parent.mkdir()
        (home.path / "between").symlink_to(target)
        ways = {"absolute": target, "relative": "../dotfiles/aws/credentials"}
        home.credentials.symlink_to(ways.get(link, "../between"))
    follows_every_save(home, credkeep.endpoint("dev"), target)


def test_a_symlink_that_is_pointed_elsewhere_is_followed_there(home, endpoint):
    for key_id in ("WORK", "PLAY"):
        target = home.write(f"{key_id}/keys", version(key_id))
        point(home.credentials, target)
        comes_to_serve(endpoint, key_id)
        follows_every_save(home, endpoint, target, [by_rename])


def test_the_swap_of_a_kubernetes_volume_is_followed(home, endpoint):
    data = home.credentials.with_name("..data")
    for number in range(3):
        home.write(f".aws/..{number}/credentials", version(f"K{number}"))
        point(data, f"..{number}")
        if number:
            shutil.rmtree(data.with_name(f"..{number - 1}"))
        else:
            point(home.credentials, "..data/credentials")
        comes_to_serve(endpoint, f"K{number}")


def test_a_hard_link_edited_by_its_other_name_is_followed(credkeep, home):
    other = home.write("dotfiles/keys", version("V0"))
    home.credentials.parent.mkdir()
    home.credentials.hardlink_to(other)
    follows_every_save(home, credkeep.endpoint("dev"), other, [in_place])


@pytest.mark.parametrize("what", ["file", "folder", "target"])
def test_what_is_deleted_stops_being_served_until_it_is_back(home, endpoint, what):
    path = home.credentials
    if what == "target":
        path = home.write("dotfiles/deep/keys", version("LINKED"))
        point(home.credentials, path)
        comes_to_serve(endpoint, "LINKED")
        shutil.rmtree(home.path / "dotfiles")
    elif what == "folder":
        shutil.rmtree(path.parent)
    else:
        path.unlink()
    eventually(lambda: endpoint.get().status == 400)
    home.write(path, version("BACK"))
    comes_to_serve(endpoint, "BACK")


@pytest.mark.parametrize("file", [".aws/credentials", "a/b/c/keys"])
def test_files_that_were_never_there_are_found_when_they_appear(credkeep, home, file):
    home.env["AWS_SHARED_CREDENTIALS_FILE"] = home.path / file
    daemon = credkeep.serve()
    home.write(file, version("LATE"))
    daemon.wait_for("loaded 1 id")
    assert credkeep.fetch("dev")["AccessKeyId"] == "LATE"


def test_a_config_file_that_appears_beside_the_credentials_is_read(home, endpoint):
    home.write_config({"profile dev": {"role_arn": "no-arn"}})
    eventually(lambda: "config:2" in endpoint.get().text)


@pytest.mark.skipif(sys.platform != "linux", reason="only Linux tells when a writer closes a file")
def test_a_half_written_file_is_not_served_however_long_the_writer_takes(credkeep, home, endpoint):
    with home.credentials.open("w") as file:
        file.write("[dev]\naws_secret_access_key = s\naws_access_key_id = HALF")
        file.flush()
        until = time.monotonic() + 0.7
        while time.monotonic() < until:
            assert endpoint.key_id() == credkeep.json("process", "dev")["AccessKeyId"] == "V0"
        assert "open for writing" in credkeep.run("status").stdout
        file.write("-AND-WHOLE\n")
    comes_to_serve(endpoint, "HALF-AND-WHOLE")
    assert credkeep.status()["problems"] == []


def test_a_command_sees_an_edit_made_just_before_it(credkeep, home, endpoint):
    for number, save in enumerate(SAVES):
        save(home, home.credentials, version(f"A{number}"))
        assert credkeep.json("process", "dev")["AccessKeyId"] == f"A{number}"


@pytest.mark.parametrize("how", ["too large", "a folder", "a link to itself"])
def test_an_unreadable_file_keeps_the_last_good_catalog(credkeep, home, endpoint, how):
    if how == "too large":
        home.replace(home.credentials, bytes(17 << 20))
    elif how == "a folder":
        point(home.credentials, home.path)
    else:
        point(home.credentials, home.credentials.name)
    [problem] = credkeep.status()["problems"]
    assert ".aws/credentials" in problem and "last good" in problem
    assert "last good" in credkeep.run("status").stdout
    assert endpoint.key_id() == "V0"
    home.replace(home.credentials, version("V1"))
    comes_to_serve(endpoint, "V1")
    assert credkeep.status()["problems"] == []


def test_a_named_pipe_in_place_of_a_file_does_not_hang_the_daemon(credkeep, home, endpoint):
    os.mkfifo(home.config)
    assert problems(credkeep) == {"profile:dev": None}
    assert endpoint.key_id() == "V0"


def test_polling_follows_edits_and_says_that_it_polls(credkeep, home):
    home.write_settings("watch = poll")
    home.write_credentials(version("V0"))
    follows_every_save(home, credkeep.endpoint("dev"), home.credentials, [keeping_size_and_time])
    assert credkeep.status()["watching"].startswith("polling")
    assert credkeep.log().count("polling") == 1


@pytest.mark.skipif(sys.platform != "linux", reason="the limits are inotify's")
@pytest.mark.parametrize("limit", ["max_inotify_instances", "max_inotify_watches"])
def test_where_the_system_gives_no_events_the_daemon_polls(credkeep, home, limit):
    home.write_credentials(version("V0"))
    without_events = f'echo 0 >/proc/sys/user/{limit} && exec "$@"'
    home.wrapper = ["unshare", "--map-root-user", "sh", "-c", without_events, "sh"]
    credkeep.serve()
    home.wrapper = ()
    follows_every_save(home, credkeep.endpoint("dev"), home.credentials, [by_rename])
    assert "polling" in credkeep.run("status").stdout


def test_a_hangup_reloads_and_does_not_end_the_daemon(credkeep, home):
    home.write_credentials({"dev": made_up_keys("V0")})
    daemon = credkeep.serve()
    daemon.process.send_signal(signal.SIGHUP)
    daemon.wait_for(r"(?s)loaded 1 id.*loaded 1 id")
    assert credkeep.status()["pid"] == daemon.pid
