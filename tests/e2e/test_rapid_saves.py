"""A thousand saves under request load: every answer comes from a whole version of the file."""

import os
import random
import shutil
import time

import pytest

from harness.load import under_load
from harness.waiting import eventually

SAVES = 1000


def version(number):
    """Cut anywhere, this gives no keys, or the decoy's, or a pair that does not match."""
    return (
        "[dev]\naws_access_key_id = AKIADECOY\naws_secret_access_key = decoy\n"
        + "# padding\n" * 50
        + f"aws_access_key_id = AKIA{number:016}\naws_secret_access_key = secret{number:016}\n"
    ).encode()


def in_place(path, content):
    path.write_bytes(content)


def in_pieces(path, content):
    with path.open("wb", buffering=0) as file:
        for start in range(0, len(content), 300):
            file.write(content[start : start + 300])
            time.sleep(0.0003)


def without_truncating(path, content):
    with path.open("r+b", buffering=0) as file:
        file.write(content[:-40])
        time.sleep(0.0003)
        file.write(content[-40:])


def by_rename(path, content):
    draft = path.with_name("draft")
    draft.write_bytes(content)
    draft.replace(path)


def with_backup(path, content):
    backup = path.rename(path.with_name("credentials~"))
    path.write_bytes(content)
    backup.unlink()


def by_removal(path, content):
    path.unlink()
    path.write_bytes(content)


def by_new_link(path, content):
    target = path.parent.with_name("dotfiles") / content[-17:-1].decode()
    target.parent.mkdir(exist_ok=True)
    target.write_bytes(content)
    link = path.with_name("link")
    link.symlink_to(target)
    link.replace(path)


def by_new_folder(path, content):
    new, old = path.parent.with_name("new"), path.parent.with_name("old")
    new.mkdir()
    (new / path.name).write_bytes(content)
    path.parent.rename(old)
    new.rename(path.parent)
    shutil.rmtree(old)


def keeping_the_time(path, content):
    before = path.stat()
    path.write_bytes(content)
    os.utime(path, ns=(before.st_atime_ns, before.st_mtime_ns))


STYLES = [
    in_place,
    in_pieces,
    without_truncating,
    by_rename,
    with_backup,
    by_removal,
    by_new_link,
    by_new_folder,
    keeping_the_time,
]


def served_version(endpoint):
    credentials = endpoint.credentials()
    number = credentials["AccessKeyId"].removeprefix("AKIA")
    assert credentials["SecretAccessKey"] == f"secret{number}"
    return int(number)


def save_under_load(credkeep, home, styles):
    home.write_credentials(version(0))
    endpoint = credkeep.endpoint("dev")
    with under_load(lambda: served_version(endpoint)) as answers:
        for number, save in enumerate(styles, 1):
            save(home.credentials, version(number))
            # Some saves get time to be read, and the others race the reader.
            time.sleep(0.002 if number % 10 == 0 else 0)
            if number % (SAVES // 4) == 0:
                eventually(lambda number=number: served_version(endpoint) == number)
    for seen in answers:
        assert seen == sorted(seen), "an older version came back"

    by_rename(home.credentials, version(len(styles) + 1))
    eventually(lambda: served_version(endpoint) == len(styles) + 1)


@pytest.mark.parametrize("style", STYLES)
def test_rapid_saves_in_one_style(credkeep, home, style):
    save_under_load(credkeep, home, [style] * SAVES)


@pytest.mark.parametrize("watch", ["events", "poll"])
def test_rapid_saves_in_mixed_styles(credkeep, home, watch):
    home.write_settings(f"watch = {watch}\n")
    save_under_load(credkeep, home, random.Random(7).choices(STYLES, k=SAVES))


def test_a_role_is_never_paired_with_another_versions_source(credkeep, home, aws):
    users = [aws.iam.add_user(f"user{n}") for n in range(5)]
    roles = [aws.iam.add_role(f"role{n}") for n in range(5)]

    def save(n):
        home.write_config(
            {
                "profile dev": {"role_arn": roles[n], "source_profile": "base"},
                "profile base": users[n].profile,
            }
        )

    save(0)
    endpoint = credkeep.endpoint("dev")
    with under_load(lambda: tuple(aws.whose(endpoint.key_id()))) as answers:
        for number in range(SAVES):
            save(number % 4)
            time.sleep(0.02 if number % 50 == 0 else 0)
        save(4)
        eventually(lambda: aws.whose(endpoint.key_id()) == ["user4", "role4"])
    assert set().union(*answers) <= {(f"user{n}", f"role{n}") for n in range(5)}
