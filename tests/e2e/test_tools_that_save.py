"""A real tool's save under `exec` leaves the config file as the same save outside does."""

import configparser
import json
import os
import random
import re
import signal
import time
from pathlib import Path

import pytest

from harness.disk import Disk
from harness.files import texts_of
from harness.paths import BINARY, INSTALLED, PYTHON
from harness.programs import Programs
from harness.waiting import eventually

START_URL = "https://example.awsapps.com/start"
CONFIG = """\
# My accounts.
[profile dev]
role_arn = arn:aws:iam::111111111111:role/dev
source_profile = base
output = text

; Careful!
[profile prod]
role_arn = arn:aws:iam::111111111111:role/Admin
source_profile = base
external_id = an-external-secret
mfa_serial = arn:aws:iam::111111111111:mfa/me
region = eu-west-1

# START
[profile vendor]
credential_process = vendor-keys --token a-command-secret
# STOP

[profile keys]
# aws_secret_access_key = an-earlier-secret
aws_access_key_id = AKIAEXAMPLE
aws_secret_access_key = a-key-secret
"""


@pytest.fixture(autouse=True)
def files(home, aws):
    aws.iam.add_role("dev")
    home.write_credentials({"base": aws.iam.add_user("alice").profile})
    home.write_config(CONFIG)


def sh(script):
    return ["sh", "-ec", f"f=${{AWS_CONFIG_FILE:-$HOME/.aws/config}}; {script}"]


def sed(*scripts):
    return sh("; ".join(f"sed -i '{script}' \"$f\"" for script in scripts))


def python(change):
    script = f"""
import configparser, os
path = os.environ.get("AWS_CONFIG_FILE", ".aws/config")
config = configparser.ConfigParser()
config.read(path)
{change}
with open(path, "w") as file:
    config.write(file)
"""
    return [PYTHON, "-c", script]


def configure(*sets):
    aws = f"{INSTALLED}/conda/bin/aws configure set"
    return sh("; ".join(f"{aws} {words}" for words in sets))


def block(name):
    lines = rf"[profile {name}]\nsso_role_name = {name}"
    return rf"/^# START/,/^# STOP/c # START\n{lines}\n# STOP"


def sso_util(*options):
    portal = [f"--sso-start-url={START_URL}", "--sso-region=us-east-1", "--region=us-east-1"]
    names = ["--components=role_name", "--role-name-case=lower"]
    return [
        INSTALLED / "tools/bin/aws-sso-util",
        "configure",
        "populate",
        *portal,
        *names,
        *options,
    ]


SAVES = {
    "rename": sed(r"s/^\[profile prod\]/[profile live]/"),
    "change a role": sed("s,role/Admin,role/Viewer,"),
    "delete a section": sed(r"/^\[profile prod\]/,/^$/d"),
    "delete the last section": sed(r"/^\[profile keys\]/,$d"),
    "comment out": sed(r"/^\[profile prod\]/,/^$/s/^/# /"),
    "rewrite a block twice": sed(block("first"), block("second")),
    "append line by line": sh(
        'for line in "[profile new]" "a = b" "# c"; do echo "$line" >>"$f"; done'
    ),
    "remove and put back": sh(
        r'cp "$f" saved; sed -i "/^\[profile vendor/,$ d" "$f"; credkeep list; cp saved "$f"'
    ),
    "configure": configure(
        "region us-west-2 --profile prod", "s3.use_arn_region true --profile dev"
    ),
    "configure a role": configure(
        "role_arn arn:aws:iam::111111111111:role/Viewer --profile prod",
        "external_id another --profile prod",
        "source_profile dev --profile prod",
    ),
    "configure a command": configure("credential_process other --profile vendor"),
    "configparser sets": python("config['profile prod']['role_arn'] = 'arn:aws:iam::1:role/x'"),
    "configparser copies": python("config['profile copy'] = config['profile keys']"),
    "configparser replaces": python("config['profile prod'] = {'credential_process': 'other'}"),
    "aws-sso-util discards": sso_util("--existing-config-action=discard"),
}
DOUBTFUL = {
    "configparser removes by name": python(
        "prod = config['profile prod']; prod.pop('role_arn', 0); prod.pop('source_profile', 0);"
        "prod['credential_process'] = 'other'"
    ),
    "aws-sso-util keeps": sso_util(),
    "a word of a command": sed("s/vendor/supplier/g; s/token/key/"),
    "every command": sed("s/^credential_process.*/credential_process = other/"),
    "emptied": sh(': >"$f"'),
}


def meaning(text):
    """The settings as Python reads them, and each comment with the header above it."""
    config, header, comments = configparser.RawConfigParser(), None, []
    config.read_string(text)
    for line in text.splitlines():
        header = line if line.startswith("[") else header
        comments += [(header, line)] if line.startswith(("#", ";")) else []
    return [(name, dict(config[name])) for name in config.sections()], comments


@pytest.fixture
def run(home, aws):
    programs = Programs(home, aws)
    programs.cli_v2()
    aws.portal.assign("Prod")
    aws.portal.assign("Other")
    aws.portal.write_cache(home.path, None, start_url=START_URL)
    return programs.run


@pytest.mark.parametrize("options", [["dev"], ["base"], ["dev", "--keys"]], ids=" ".join)
@pytest.mark.parametrize("save", SAVES)
def test_a_save_means_what_it_would_outside(save, options, run, credkeep, home):
    run(SAVES[save])
    credkeep.run("stop")
    outside = home.config.read_text()
    assert (outside == CONFIG) == (save == "remove and put back")
    home.write_config(CONFIG)

    run(SAVES[save], *options)

    eventually(lambda: meaning(home.config.read_text()) == meaning(outside))
    assert "did not reach" not in credkeep.run("list").stderr
    generated = texts_of(home.state.glob("clients/*/*")).values()
    assert generated and not any(re.search(r"\ban?-\w+-secret", text) for text in generated)


@pytest.mark.parametrize("save", DOUBTFUL)
def test_a_doubtful_save_is_kept_and_told_of(save, run, credkeep, home):
    home.write_config(before := CONFIG.replace("vendor-keys", "get-keys vendor"))
    shell = credkeep.variables("dev")

    run(DOUBTFUL[save], env=shell)

    eventually(lambda: "save not applied" in credkeep.run("status", "--prompt", env=shell).stdout)
    [kept] = home.state.glob("rescued-config-*")
    assert home.config.read_text() == before
    credkeep.run("stop", check=False)
    assert kept.name in credkeep.run("doctor", check=False).stdout
    kept.unlink()
    assert "save" not in credkeep.run("status", "--prompt", env=shell).stdout


def test_the_next_command_tells_of_it_once_even_after_a_restart(run, credkeep, home):
    shell, pid = credkeep.variables("dev"), credkeep.status()["pid"]
    run(DOUBTFUL["emptied"], env=shell)
    eventually(lambda: list(home.state.glob("notices/*.txt")))
    credkeep.run("process", "dev")
    os.kill(pid, signal.SIGKILL)
    assert "did not reach ~/.aws/config" in credkeep.run("regions").stderr
    assert credkeep.run("regions").stderr == ""


def test_a_pattern_that_has_missed_a_hidden_line_is_told_of(run, credkeep):
    run(sed("s/^role_arn.*/role_arn = other/"), "dev")
    assert "changed nothing" in credkeep.run("list").stderr


def test_a_save_that_may_have_missed_a_hidden_line_is_told_of(run, credkeep, home):
    shell = credkeep.variables("dev")
    run(configure("region eu-west-3 --profile prod"), env=shell)
    assert credkeep.run("list", env=shell).stderr == ""
    run(sed("s/^role_arn.*/role_arn = other/; s/eu-west-3/eu-west-2/"), env=shell)
    said = credkeep.run("list", env=shell).stderr
    assert "hidden lines" in said and "--bare" in said
    assert home.config.read_text() == CONFIG.replace("eu-west-1", "eu-west-2")
    run(python("config.remove_option('profile prod', 'role_arn')"), env=shell)
    assert "hidden lines" in credkeep.run("list", env=shell).stderr


def test_an_appended_profile_is_there_at_once(run, aws):
    for name in (f"new{number}" for number in range(10)):
        lines = rf"[profile {name}]\nrole_arn = {aws.iam.add_role(name)}\nsource_profile = base\n"
        printed = run(sh(f"printf '{lines}' >>\"$f\"; credkeep process {name}"), "dev").stdout
        assert aws.whose(json.loads(printed)["AccessKeyId"]) == ["alice", name]


def test_a_save_while_the_real_file_is_half_written_loses_nothing(run, credkeep, home):
    shell = credkeep.variables("dev")
    with home.config.open("w") as file:
        file.write(CONFIG[:120])
        file.flush()
        run(SAVES["change a role"], env=shell)
        eventually(lambda: list(home.state.glob("rescued-config-*")))
        file.write(CONFIG[120:])
    assert "another program is writing" in credkeep.run("list").stderr
    assert home.config.read_text() == CONFIG


def test_removed_lines_are_kept_privately_for_a_week(run, credkeep, home, clock):
    run(SAVES["delete a section"], "dev")
    said = credkeep.run("list").stderr
    [kept] = home.state.glob("earlier/*")
    assert kept.name in said and kept.read_text() == CONFIG and kept.stat().st_mode & 0o077 == 0
    clock.advance(8 * 86_400)
    eventually(lambda: not kept.exists())


def test_each_removed_section_is_named(run, credkeep, home):
    shell = credkeep.variables("dev")
    run(SAVES["configparser sets"], env=shell)
    assert "[profile" not in credkeep.run("list", env=shell).stderr
    prune = "if 'credential_process' in config[name]: config.remove_section(name)"
    run(python(f"for name in config.sections():\n  {prune}"), env=shell)
    said = credkeep.run("list", env=shell).stderr
    assert "removed [profile prod], [profile vendor], [profile keys] from" in said
    assert max(home.state.glob("earlier/*")).name in said


def test_a_save_waits_out_a_full_disk_and_is_applied_once(credkeep, home):
    disk = Disk(home, home.state)
    shell = credkeep.variables("dev")
    disk.fill()
    # The file's last block has room.
    home.run(*sh('echo "# added" >>"$f"'), env=shell)
    credkeep.run("list")
    assert home.config.read_text() == CONFIG
    disk.mend()
    eventually(lambda: home.config.read_text() == CONFIG + "# added\n")
    home.write_config(CONFIG)
    credkeep.variables("dev")
    assert home.config.read_text() == CONFIG


def test_each_save_is_applied_once_or_kept_whenever_the_daemon_is_killed(credkeep, home):
    dice = random.Random(1)
    for number in range(25):
        generated, pid = (
            Path(credkeep.variables("dev")["AWS_CONFIG_FILE"]),
            credkeep.status()["pid"],
        )
        with generated.open("a") as file:
            file.write(f"# save {number}.\n")
        time.sleep(dice.uniform(0.045, 0.075))
        os.kill(pid, signal.SIGKILL)
        eventually(lambda: credkeep.status() is None)
        # The user takes it out again, if it is there. It must not come back.
        was_applied = f"save {number}." in home.config.read_text()
        home.write_config(CONFIG)
        credkeep.variables("dev")
        is_applied = f"save {number}." in home.config.read_text()
        is_kept = any(f"save {number}." in it.read_text() for it in home.state.glob("rescued-*"))
        assert not (was_applied and is_applied) and (was_applied or is_applied or is_kept)


@pytest.mark.parametrize(
    ("save", "is_applied"), [("configure", True), ("rename", False), ("change a role", False)]
)
def test_a_save_that_release_0_2_had_not_carried_over(save, is_applied, run, credkeep, home):
    old = INSTALLED / "released/0.2/credkeep"
    home.write_config(before := CONFIG.replace("external_id = an-external-secret\n", ""))
    shell = json.loads(home.run(old, "env", "dev", "--format=json").stdout)
    credkeep.kill()
    run(SAVES[save], env=shell)

    said = home.run(BINARY, "env", "dev").stderr

    assert ("us-west-2" in home.config.read_text()) == is_applied
    assert is_applied or (home.config.read_text() == before and "rescued-config-" in said)
    assert "credkeep_was_role_arn" in Path(shell["AWS_CONFIG_FILE"]).read_text()
