"""Generated files that were cut short, because they are large and long unused."""

from pathlib import Path

import pytest

from harness.profiles import role
from harness.programs import Programs
from harness.waiting import eventually


@pytest.fixture
def programs(home, aws):
    return Programs(home, aws)


@pytest.fixture
def idle(credkeep, home, aws):
    """The variables of a shell for r0, after nine other profiles were used."""
    profiles = {f"profile r{number}": role(aws, f"r{number}", "base") for number in range(10)}
    home.write_config(profiles | {"profile base": aws.iam.add_user("alice").profile})
    home.write_config(home.config.read_text() + "# a remark that takes up room\n" * 18_000)
    shell = credkeep.variables("r0")
    for number in range(1, 10):
        credkeep.variables(f"r{number}")
    eventually(lambda: not is_whole(shell))
    return shell


def is_whole(shell):
    return "[profile r5]" in Path(shell["AWS_CONFIG_FILE"]).read_text()


@pytest.mark.parametrize("restart", [False, True])
@pytest.mark.parametrize("client", ["boto3", "js"])
def test_an_idle_shell_still_signs_and_gets_its_file_back(
    credkeep, programs, idle, client, restart
):
    if restart:
        credkeep.run("stop")
        credkeep.serve()
    programs.run(programs.command(client), env=idle)
    assert programs.signers() == {"alice r0"}
    eventually(lambda: is_whole(idle))


def test_a_profile_that_a_short_file_lacks_does_not_become_the_shells(home, programs, idle):
    result = home.run(*programs.command("js", "r5"), env=idle, check=False)
    assert result.returncode != 0 and programs.signers() == set()
    eventually(lambda: is_whole(idle))


def test_the_prompt_brings_the_file_back(credkeep, idle):
    credkeep.run("status", "--prompt", env=idle)
    eventually(lambda: is_whole(idle))
