"""Each command that changes a user's file keeps what it is, and loses no other program's write."""

import os

import pytest

from harness.disk import Disk
from harness.keyring import Keyring
from harness.sign_in import SESSION

# For each: the file, and the command.
WRITERS = {
    "move": ("credentials", ["import", "profile", "base", "--move"]),
    "rotate": ("credentials", ["rotate", "base", "--now"]),
    "import": ("config", ["import", "sso", "corp", "--write"]),
    "add": ("settings", ["add", "connection", "new", "--use-default-sdk-auth"]),
    "remove": ("settings", ["remove", "connection", "old"]),
}


@pytest.fixture(params=WRITERS)
def writer(request, home, aws):
    if request.param == "move":
        Keyring(home)
    aws.portal.assign("Reader")
    aws.portal.write_cache(home.path, "corp")
    home.write_credentials({"base": aws.iam.add_user("alice").profile})
    home.write_config(SESSION)
    home.write_settings({"connection old": {"UseDefaultSdkAuth": "true"}})
    file, command = WRITERS[request.param]
    return getattr(home, file), command


def test_links_owner_and_mode_are_kept(writer, credkeep, home):
    path, command = writer
    real, other = path.rename(home.path / "dotfile"), home.path / "other-name"
    path.symlink_to(real)
    os.link(real, other)
    before = real.read_text()

    credkeep.run(*command)

    assert path.is_symlink() and other.read_text() == real.read_text() != before


@pytest.mark.skipif(os.geteuid() != 0, reason="only root can give a file away")
def test_owner_and_mode_are_kept(writer, credkeep):
    path, command = writer
    os.chown(path, 1234, 5678)
    path.chmod(0o640)
    credkeep.run(*command)
    after = path.stat()
    assert (after.st_uid, after.st_gid, after.st_mode & 0o777) == (1234, 5678, 0o640)


def test_a_read_only_file_is_refused_before_anything_changes(writer, credkeep, home, aws):
    path, command = writer
    before = path.read_text()
    path.chmod(0o400)
    assert "read-only" in credkeep.fails(*command)
    assert path.read_text() == before and not (home.state / "keyring.json").exists()
    assert aws.access_keys.calls("CreateAccessKey") == []


def test_a_file_that_another_program_is_writing_is_left_to_it(writer, credkeep):
    path, command = writer
    before = path.read_text()
    with path.open("a") as file:
        assert "writing" in credkeep.fails(*command)
        file.write("# theirs\n")
    assert path.read_text() == before + "# theirs\n"


def test_a_full_disk_leaves_a_hard_linked_file_as_it_was(credkeep, home, aws):
    for number in range(200):
        aws.portal.assign(f"Role{number}")
    aws.portal.write_cache(home.path, "corp")
    text = home.write_config(SESSION).read_text()
    disk = Disk(home, home.path / "small")
    (disk.path / "config").write_text(text)
    os.link(disk.path / "config", disk.path / "other-name")
    disk.fill()

    env = {"AWS_CONFIG_FILE": home.path / "small/config"}
    assert "free some disk space" in credkeep.fails("import", "sso", "corp", "--write", env=env)
    assert (disk.path / "config").read_text() == text
