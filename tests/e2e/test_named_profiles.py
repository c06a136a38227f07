"""A program that names a profile gets that profile or an error, whatever has failed."""

import json
import shutil

import pytest

from harness.clients import COMMANDS, LongLivedClient
from harness.paths import BINARY, PYTHON
from harness.profiles import role
from harness.programs import Programs
from harness.two_roles import role_profiles, write_two_roles


@pytest.fixture
def programs(home, aws):
    write_two_roles(home, aws)
    broken = {
        "profile bad": {"role_arn": aws.iam.add_role("no", trusts=[]), "source_profile": "base"},
        "profile invalid": role(aws, "invalid", "absent"),
    }
    home.write_config(role_profiles(aws, dev="dev", prod="prod") | broken)
    return Programs(home, aws)


def install(home, version):
    """As a package manager does, in a folder for each version."""
    path = home.path / f"cellar/{version}/credkeep"
    path.parent.mkdir(parents=True)
    shutil.copy(BINARY, path)
    return path


def shell_of(home, binary, **options):
    return json.loads(home.run(binary, "env", "dev", "--format=json", **options).stdout)


# What keeps `credkeep process` from telling the daemon.
FAULTS = {
    "moved": lambda home, binary: binary.unlink(),
    "not executable": lambda home, binary: binary.chmod(0o600),
    "killed": lambda home, binary: replace(home, binary, "kill -9 $$"),
    "older": lambda home, binary: replace(home, binary, "exit 1"),
}


def replace(home, binary, script):
    home.write_script("other", script).replace(binary)


@pytest.mark.parametrize("fault", FAULTS)
@pytest.mark.parametrize("client", ["js", "rclone", "cli"])
def test_a_binary_that_fails_gives_an_error(client, fault, programs, home):
    binary = install(home, 1)
    shell = shell_of(home, binary)
    FAULTS[fault](home, binary)
    result = programs.run(programs.command(client, "prod"), env=shell, check=False)
    assert result.returncode != 0 and programs.requests() == []


@pytest.mark.parametrize("client", ["java-v2", "pyarrow"])
def test_other_sdks_that_pass_over_a_failed_process_stop_too(client, programs, home):
    binary = install(home, 1)
    shell = shell_of(home, binary) | {"AWS_PROFILE": "prod"}
    # Without the marks, the endpoint cannot tell that this is another profile than the shell's.
    shell = {name: it for name, it in shell.items() if name.startswith("AWS_")}
    binary.unlink()
    result = programs.run(programs.command(client), env=shell, check=False)
    assert result.returncode != 0 and "alice dev" not in programs.signers()


def test_variables_that_credkeep_refuses_give_an_error(programs, credkeep):
    large = {f"LARGE{number}": "x" * 100_000 for number in range(3)}
    shell = credkeep.variables("dev") | large
    assert programs.run(programs.command("js", "prod"), env=shell, check=False).returncode != 0
    assert programs.requests() == []


@pytest.mark.parametrize("options", [["invalid"], ["prod", "--read-only"], ["base", "--read-only"]])
def test_a_profile_that_is_not_offered_gives_an_error(options, programs):
    result = programs.run(programs.command("js", options[0]), "dev", *options[1:], check=False)
    assert result.returncode != 0 and programs.requests() == []


def test_a_moved_binary_breaks_no_new_exec_and_mends_older_shells(programs, home):
    old = install(home, 1)
    earlier = shell_of(home, old)
    shutil.rmtree(old.parent)
    new = install(home, 2)

    programs.run([new, "exec", "base", "--", *programs.command("js", "prod")])
    programs.run(programs.command("js", "prod"), env=earlier)
    assert programs.signers() == {"alice prod"}
    programs.run([new, "exec", "base", "--", *COMMANDS["boto3"]])


def test_a_link_on_path_outlasts_an_upgrade(programs, home):
    old, link = install(home, 1), home.path / "bin/credkeep"
    link.parent.mkdir()
    link.symlink_to(old)
    shell = shell_of(home, link, env={"PATH": f"{link.parent}:{home.env['PATH']}"})
    shutil.rmtree(old.parent)
    link.unlink()
    link.symlink_to(install(home, 2))

    programs.run(programs.command("js", "prod"), env=shell)
    assert programs.signers() == {"alice prod"}


def test_a_childs_failure_does_not_count_against_its_parent(programs, home):
    child = json.dumps([str(it) for it in programs.command("cli", "bad")[1:]])
    parent = f"""
        import {{ spawnSync }} from "node:child_process";
        if (spawnSync("{PYTHON}", {child}).status === 0) throw new Error("it worked");
        await import("{COMMANDS["js"][1]}");
    """
    programs.run(["node", home.write("parent.mjs", parent)], "dev")
    assert programs.signers() == {"alice dev"}


def test_a_program_recovers_when_its_profile_does(programs, credkeep, home, aws, clock):
    program = LongLivedClient(home, "js", env=credkeep.variables("dev") | {"AWS_PROFILE": "bad"})
    assert "Error" in program.attempt()
    aws.iam.add_role("no")
    clock.advance(20)
    assert "/no/" in program.call()["Arn"]
