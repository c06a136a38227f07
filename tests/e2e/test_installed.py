"""What `packaging/check` asks of each installed binary. A release build has no test clock."""

import plistlib

from harness.clients import caller_identity
from harness.paths import BINARY, PYTHON, ROOT
from harness.two_roles import write_two_roles


def test_boto3_assumes_a_role_through_a_daemon_started_on_demand(credkeep, home, aws):
    write_two_roles(home, aws)
    del home.env["CREDKEEP_HOME"]
    assert ":assumed-role/dev/" in caller_identity(home, "boto3", "dev")["Arn"]
    assert credkeep.status()["started"] == "on_demand"


def test_the_binary_carries_its_regions_and_its_units(credkeep):
    assert "eu-west-1" in credkeep.run("regions").stdout
    printed = credkeep.run("service", "install", "--print", "--for", "launchd").stdout
    assert plistlib.loads(printed.encode())["ProgramArguments"][0] == str(BINARY.resolve())


def test_the_workflows_smoke_test_passes(home):
    assert home.run(PYTHON, ROOT / "tests/smoke.py", BINARY).stdout == "ok\n"
