"""A workspace's connection state, as `check`, `status --watch` and `status --prompt` show it."""

import pytest

from fakes.keys import ACCOUNT
from harness.paths import BINARY
from harness.sign_in import SESSION, Browser, finish, sso_profile
from harness.times import HOUR
from harness.waiting import eventually
from harness.workspaces import Watch, make_repository, user_profiles


@pytest.fixture(autouse=True)
def profiles(home, aws, alice, device):
    def role(name):
        return {"role_arn": aws.iam.add_role(name), "source_profile": "keys"}

    aws.portal.assign("Dev")
    profiles = SESSION | {
        "profile keys": alice.profile,
        "profile dev": role("dev") | {"region": "eu-west-1"},
        "profile prod": role("prod"),
        "profile guarded": role("guarded") | {"mfa_serial": device.serial},
        "profile portal": sso_profile("Dev"),
        "profile broken": role("broken") | {"source_profile": "nowhere"},
    }
    home.write_config(profiles)
    return profiles


@pytest.fixture
def shop(home):
    return make_repository(home, "shop")


@pytest.fixture
def watch(credkeep, home, shop):
    credkeep.serve()
    return Watch(home, shop)


def check(credkeep, *arguments, **options):
    result = credkeep.run("check", *arguments, check=False, **options)
    standing = credkeep.json("check", *arguments, "--json", check=False, **options)
    assert (result.returncode == 0) == (standing["state"] == "valid")
    assert result.stdout.startswith(standing["state"]) and standing["terminal"]
    return standing


def test_valid_has_the_account_arn_and_region(credkeep):
    standing = check(credkeep, "dev")
    assert standing["arn"].startswith(f"arn:aws:sts::{ACCOUNT}:assumed-role/dev/")
    expected = {"state": "valid", "id": "profile:dev", "account": ACCOUNT, "region": "eu-west-1"}
    assert (expected | {"problem": None}).items() <= standing.items()


def test_incomplete_until_there_is_a_default_with_a_source(credkeep, home, alice):
    for default in ({}, {"default": {"region": "eu-west-1"}}):
        home.write_config(default)
        standing = check(credkeep)
        assert standing["state"] == "incomplete" and "credkeep use" in standing["problem"]
    home.write_config({"default": alice.profile})
    assert check(credkeep)["state"] == "valid"


def test_an_invalid_id_says_why_without_a_call(credkeep, aws):
    standing = check(credkeep, "broken")
    assert (standing["state"], standing["cause"]) == ("invalid", "configuration")
    assert "nowhere" in standing["problem"] and aws.sts.calls() == []


@pytest.mark.parametrize("id", ["keys", "dev"])
@pytest.mark.parametrize(("fault", "cause"), [("refuse", "refused"), ("reset", "unreachable")])
def test_unreachable_is_told_from_refused_and_a_check_tries_anew(credkeep, aws, id, fault, cause):
    planted = aws.sts.inject(fault)
    standing = credkeep.json("check", id, "--json", check=False)
    assert (standing["state"], standing["cause"]) == ("invalid", cause)
    planted.clear()
    assert check(credkeep, id)["state"] == "valid"


def test_a_check_asks_aws_again_though_the_workspace_was_valid(credkeep, aws, alice, shop):
    credkeep.run("use", "keys", cwd=shop)
    aws.iam.deactivate(alice)
    assert "InvalidClientTokenId" in check(credkeep, cwd=shop)["problem"]
    shell = credkeep.variables("--follow", cwd=shop)
    assert "(invalid)" in credkeep.run("status", "--prompt", env=shell).stdout


@pytest.mark.parametrize("command", ["use", "check"])
@pytest.mark.parametrize("id", ["guarded", "portal"])
def test_nobody_is_prompted_until_they_ask(credkeep, aws, home, command, id):
    browser = Browser(home)
    said = credkeep.on_terminal(command, id).read()
    assert "needs_user_action" in said and "credkeep login" in said
    assert browser.tabs == aws.sts.calls() == aws.oidc.calls() == []


def test_nothing_is_validated_at_listing_time(credkeep, aws):
    credkeep.serve()
    for command in ("list", "list --all", "status", "status --prompt", "explain dev"):
        credkeep.run(*command.split())
    assert aws.sts.calls() == aws.sso.calls() == []


def test_each_selection_is_validated_and_streamed(credkeep, watch, shop):
    credkeep.run("use", "dev", cwd=shop)
    assert "/dev/" in watch.expect("validating", "valid")["arn"]
    credkeep.run("use", "broken", cwd=shop, check=False)
    watch.until("invalid")
    credkeep.run("use", "--clear", cwd=shop)
    watch.expect("incomplete")
    assert all(line["terminal"] == (line["state"] != "validating") for line in watch.lines)


def test_a_selection_costs_one_question_to_sts(credkeep, aws, shop):
    credkeep.run("use", "dev", cwd=shop)
    assert len(aws.sts.calls("GetCallerIdentity")) == 1


def test_only_an_edit_that_changes_the_plan_validates_again(credkeep, home, profiles, shop):
    credkeep.run("use", "dev", cwd=shop)
    watch = Watch(home, shop)
    watch.expect("valid")
    home.replace(home.config, profiles | {"profile prod": profiles["profile keys"]})
    credkeep.run("list")
    home.replace(home.config, profiles | {"profile dev": profiles["profile prod"]})
    assert "/prod/" in watch.expect("validating", "valid")["arn"]
    home.replace(home.config, {"profile keys": profiles["profile keys"]})
    assert watch.expect("incomplete")["id"] == "profile:dev"
    home.replace(home.config, profiles)
    assert "/dev/" in watch.expect("validating", "valid")["arn"]


def test_a_late_answer_for_an_older_selection_is_dropped(credkeep, aws, home):
    credkeep.serve()
    watch, slow = Watch(home, home.path), aws.sts.inject("hang", "GetCallerIdentity", times=1)
    first = home.start([BINARY, "use", "dev"])
    eventually(lambda: slow.hits)
    assert credkeep.status()["workspaces"][0]["state"] == "validating"
    credkeep.run("use", "prod")
    slow.release()
    finish(first)
    assert "/prod/" in credkeep.status()["workspaces"][0]["arn"]
    assert {line["id"] for line in watch.lines if line["state"] == "valid"} == {"profile:prod"}


def test_a_login_and_a_logout_validate_again(credkeep, device, watch, shop):
    credkeep.run("use", "guarded", cwd=shop, check=False)
    watch.until("needs_user_action")
    credkeep.run("login", "guarded", "--mfa-code", device.next_code())
    assert "/guarded/" in watch.until("valid")["arn"]
    credkeep.run("logout", "guarded")
    watch.until("needs_user_action")


def test_the_aws_clis_login_and_the_sessions_end_are_streamed(
    credkeep, aws, home, clock, watch, shop
):
    credkeep.run("use", "portal", cwd=shop, check=False)
    watch.until("needs_user_action")
    aws.portal.write_cache(home.path, "corp")
    watch.until("valid")
    clock.advance(9 * HOUR)
    assert "credkeep login" in watch.until("needs_user_action")["problem"]


def test_a_watched_workspace_recovers_from_an_outage(credkeep, aws, clock, watch, shop):
    outage = aws.sts.inject("reset")
    credkeep.run("use", "keys", cwd=shop, check=False)
    assert watch.until("invalid")["cause"] == "unreachable"
    outage.clear()
    clock.advance(120)
    watch.until("valid")


def test_a_restart_restores_the_state_unasked(credkeep, shop):
    credkeep.run("use", "dev", cwd=shop)
    credkeep.run("stop")
    credkeep.serve()
    eventually(lambda: credkeep.status()["workspaces"][0]["state"] == "valid")


def test_a_watch_ends_with_the_daemon_and_starts_none(credkeep, watch):
    credkeep.run("stop")
    assert finish(watch.command) != 0
    assert "not running" in credkeep.fails("status", "--watch", "--json")


def test_a_name_cannot_run_code_in_a_prompt(credkeep, aws, home):
    name = "$(id)`id`%n\\u!"
    home.write_config(user_profiles(aws, f"'{name}'"))
    line = credkeep.run("status", "--prompt", env=credkeep.variables(name)).stdout
    assert "id" in line and set(line).isdisjoint("$`%\\!")


def test_check_all_reports_every_id(credkeep):
    result = credkeep.run("check", "--all", check=False)
    assert result.returncode != 0 and "3 of 6 valid" in result.stderr
    standings = credkeep.json("check", "--all", "--json", check=False)
    assert {it["id"].removeprefix("profile:"): it["state"] for it in standings} == {
        **dict.fromkeys(["keys", "dev", "prod"], "valid"),
        **dict.fromkeys(["guarded", "portal"], "needs_user_action"),
        "broken": "invalid",
    }


def test_check_all_is_parallel_bounded_and_shows_progress(credkeep, aws, home):
    home.write_config(user_profiles(aws, *(f"user{number}" for number in range(40))))
    stuck, slow = aws.sts.inject("hang", times=1), aws.sts.inject("hang")
    command = home.start([BINARY, "check", "--all"])
    eventually(lambda: aws.sts.in_flight >= 4, 30)
    credkeep.status()
    slow.release()
    command.wait_for("checked 36/40")
    stuck.release()
    assert finish(command) == 0 and "40 of 40 valid" in command.output
    assert aws.sts.peak_concurrency <= 16


def test_a_refused_renewal_turns_a_valid_workspace_invalid(credkeep, aws, clock, watch, shop):
    credkeep.run("use", "dev", cwd=shop)
    watch.until("valid")
    aws.sts.inject("refuse", "AssumeRole")
    clock.advance(HOUR + 60)
    assert watch.until("invalid")["cause"] == "refused"


def test_a_workspace_that_aws_keeps_refusing_is_not_asked_about_in_a_loop(
    credkeep, aws, clock, watch, shop
):
    aws.sts.inject("refuse", "GetCallerIdentity")
    credkeep.run("use", "dev", cwd=shop, check=False)
    watch.until("invalid")
    for _ in range(5):
        clock.advance(60)
        credkeep.status()
    assert len(aws.sts.calls("GetCallerIdentity")) == 1


def test_the_prompt_shows_no_region_that_this_shell_would_not_get(credkeep, shop):
    env = {"AWS_REGION": "ap-south-1"}
    assert "in ap-south-1" in credkeep.run("use", "dev", cwd=shop, env=env).stdout
    shell = credkeep.variables("--follow", cwd=shop, env=env)
    assert credkeep.run("status", "--prompt", cwd=shop, env=shell).stdout == "dev ap-south-1\n"


def test_the_prompt_does_not_say_valid_after_a_night_that_ended_the_session(
    credkeep, aws, home, clock
):
    aws.portal.write_cache(home.path, "corp")
    credkeep.run("use", "portal")
    shell = credkeep.variables("--follow")
    clock.advance(9 * HOUR)
    eventually(lambda: "(login due)" in credkeep.run("status", "--prompt", env=shell).stdout)
