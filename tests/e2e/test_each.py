"""`each`: one command as many profiles."""

import json

import pytest

from harness.paths import BINARY, PYTHON
from harness.profiles import role
from harness.sign_in import SESSION, exit_code, sso_profile
from harness.waiting import eventually

WHO = "import boto3; print(boto3.client('sts').get_caller_identity()['Arn'].split('/')[1])"


@pytest.fixture(autouse=True)
def alice(home, aws):
    alice = aws.iam.add_user("alice")
    roles = {f"profile app-{name}": role(aws, name) for name in "abc"}
    home.write_config({"profile base": alice.profile} | roles)
    return alice


def leftovers(credkeep, home):
    files = [*home.state.glob("clients/*/token"), *home.state.glob("contexts/*")]
    return credkeep.json("grant", "--list", "--json") + files


def test_each_profile_signs_in_each_region_and_nothing_is_left(credkeep, home):
    regions = ["eu-west-1", "us-east-2"]
    program = f"{WHO}; print(boto3.Session().region_name)"
    options = ["--regions", ",".join(regions), "--json"]
    results = credkeep.json("each", "app-?", *options, "--", PYTHON, "-c", program)
    assert [it["stdout"].split() for it in results] == [[n, r] for n in "abc" for r in regions]
    assert leftovers(credkeep, home) == []


def test_output_stays_together_and_one_failure_stops_no_other(credkeep):
    script = 'echo "1 $AWS_PROFILE"; sleep 0.1; echo "2 $AWS_PROFILE"; [ "$AWS_PROFILE" != app-b ]'
    result = credkeep.run("each", "app-*", "--", "sh", "-c", script, check=False)
    for name in "app-a", "app-b", "app-c":
        assert f"== {name} ==\n1 {name}\n2 {name}\n" in result.stdout
    assert result.returncode == 1 and "2 of 3 succeeded; failed: app-b" in result.stderr
    assert "exit status: 1" in result.stderr


def test_a_run_that_was_killed_says_so_and_a_bad_region_runs_nothing(credkeep, home):
    [run] = credkeep.json("each", "app-a", "--json", "--", "sh", "-c", "kill -9 $$", check=False)
    assert run["exit_code"] is None and "SIGKILL" in run["problem"]
    regions = "--regions=eu-west-1,virginia"
    assert "virginia" in credkeep.fails("each", "app-a", regions, "--", "touch", "ran")
    assert not (home.path / "ran").exists()


def test_a_pattern_that_matches_nothing_runs_nothing(credkeep, home):
    assert '"ap-*"' in credkeep.fails("each", "app-*", "ap-*", "--", "touch", "ran")
    assert not (home.path / "ran").exists()


def test_one_mfa_code_serves_them_all(credkeep, home, aws, alice):
    device = aws.iam.add_mfa_device(alice)
    roles = {f"profile app-{n}": role(aws, n, mfa_serial=device.serial) for n in "abc"}
    home.write_config({"profile base": alice.profile} | roles)
    terminal = credkeep.on_terminal("each", "app-*", "--", "true")
    terminal.expect("MFA code")
    terminal.sendline(device.next_code())
    terminal.expect("3 of 3 succeeded")
    assert exit_code(terminal) == 0


def test_it_waits_out_a_portal_or_an_sts_that_throttles(credkeep, home, aws, alice):
    aws.portal.assign("Admin")
    aws.portal.write_cache(home.path, "corp")
    profiles = {"profile app-a": role(aws, "a"), "profile app-b": sso_profile("Admin")}
    home.write_config(SESSION | {"profile base": alice.profile} | profiles)
    faults = [service.inject("throttle", times=7) for service in (aws.sso, aws.sts)]
    assert "2 of 2 succeeded" in credkeep.run("each", "app-*", "--", "true").stderr
    assert [fault.hits for fault in faults] == [7, 7]


def test_a_policy_holds_for_every_run(credkeep):
    results = credkeep.json(
        "each", "app-*", "--read-only", "--json", "--", BINARY, "whoami", "--json"
    )
    assert [json.loads(it["stdout"])["policy"]["read_only"] for it in results] == [True] * 3


def test_control_c_ends_every_run_and_leaves_nothing(credkeep, home):
    script = "trap 'touch ended-$AWS_PROFILE; exit' INT; touch began-$AWS_PROFILE; sleep 30"
    terminal = credkeep.on_terminal("each", "app-*", "--", "sh", "-c", f"trap '' HUP; {script}")
    eventually(lambda: len(list(home.path.glob("began-*"))) == 3)
    terminal.sendintr()
    assert exit_code(terminal) != 0
    eventually(lambda: len(list(home.path.glob("ended-*"))) == 3)
    eventually(lambda: leftovers(credkeep, home) == [])


def test_the_bare_setting_lets_no_default_keys_sign_in_a_profiles_place(credkeep, home, alice):
    home.write_credentials({"default": alice.profile})
    home.write_settings({"settings": {"bare": "true"}})
    assert "[default]" in credkeep.fails("each", "app-*", "--", "touch", "ran")
    assert not (home.path / "ran").exists()
