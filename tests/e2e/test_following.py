"""Pinned programs keep their id; those started with `--follow` go where the workspace goes."""

from dataclasses import replace

import pytest

from harness.clients import LongLivedClient
from harness.endpoint import Endpoint
from harness.times import HOUR, MINUTE, moment
from harness.two_roles import write_two_roles
from harness.workspaces import make_folder, make_repository


@pytest.fixture(autouse=True)
def shop(credkeep, home, aws):
    write_two_roles(home, aws)
    shop = make_repository(home, "shop")
    credkeep.run("use", "dev", cwd=shop)
    return shop


def variables(credkeep, folder, *flags):
    return credkeep.json("env", "--format", "json", *flags, cwd=folder)


def role_of(client):
    return client.call()["Arn"].split("/")[1]


def test_of_two_running_boto3_clients_only_the_follower_switches(credkeep, home, clock, shop):
    blog = make_repository(home, "blog")
    credkeep.run("use", "prod", cwd=blog)
    pinned = LongLivedClient(home, "boto3", env=variables(credkeep, shop))
    follower = LongLivedClient(home, "boto3", env=variables(credkeep, blog, "--follow"))
    assert (role_of(pinned), role_of(follower)) == ("dev", "prod")
    credkeep.run("use", "prod", cwd=shop)
    credkeep.run("use", "dev", cwd=blog)
    assert (role_of(pinned), role_of(follower)) == ("dev", "dev")
    credkeep.run("use", "prod", cwd=blog)
    assert (role_of(pinned), role_of(follower)) == ("dev", "prod")
    clock.advance(2 * HOUR)
    assert (role_of(pinned), role_of(follower)) == ("dev", "prod")


def test_exec_follows_too(credkeep, aws, shop):
    names = ["AWS_CONTAINER_CREDENTIALS_FULL_URI", "AWS_CONTAINER_AUTHORIZATION_TOKEN"]
    printed = credkeep.run("exec", "--follow", "--", "printenv", *names, cwd=shop).stdout
    credkeep.run("use", "prod", cwd=shop)
    assert aws.whose(Endpoint(*printed.split()).key_id()) == ["alice", "prod"]


def test_a_follower_has_a_short_lease_that_costs_no_call(credkeep, aws, clock, shop):
    follower = credkeep.endpoint("--follow", cwd=shop)
    for _ in range(3):
        assert 0 < moment(follower.credentials()["Expiration"]) - clock.now() <= MINUTE
        clock.advance(2 * MINUTE)
    assert moment(credkeep.fetch("dev")["Expiration"]) - clock.now() > 15 * MINUTE
    assert len(aws.sts.calls("AssumeRole")) == 1


def test_a_followers_token_opens_only_its_workspaces_present_selection(credkeep, aws, home, shop):
    follower = credkeep.endpoint("--follow", cwd=shop)
    pinned = {name: credkeep.endpoint(name) for name in ("dev", "prod", "base")}
    credkeep.run("use", "base", cwd=make_repository(home, "blog"))
    credkeep.run("use", "prod", cwd=shop)
    for name in ("dev", "base"):
        assert replace(pinned[name], token=follower.token).get().status == 403
    assert aws.whose(follower.key_id()) == ["alice", "prod"]
    assert replace(follower, token=pinned["dev"].token).get().status == 403


def test_a_cleared_workspace_gives_its_follower_nothing_from_above(credkeep, aws, shop):
    follower = credkeep.endpoint("--follow", cwd=shop)
    credkeep.run("use", "base")
    credkeep.run("use", "--clear", cwd=shop)
    response = follower.get()
    assert response.status == 400 and "credkeep use" in response.json()["message"]
    credkeep.run("use", "prod", cwd=shop)
    assert aws.whose(follower.key_id()) == ["alice", "prod"]


def test_a_follower_never_keeps_the_old_id_when_the_new_one_fails(credkeep, aws, shop):
    follower = credkeep.endpoint("--follow", cwd=shop)
    aws.sts.inject("refuse", "AssumeRole")
    credkeep.run("use", "prod", cwd=shop, check=False)
    response = follower.get()
    assert response.status == 400 and "prod" in response.text


def test_a_follower_outlasts_a_restart(credkeep, aws, home, shop):
    follower = credkeep.endpoint("--follow", cwd=make_folder(home, "shop/src"))
    credkeep.run("stop")
    credkeep.run("use", "prod", cwd=shop)
    assert aws.whose(follower.key_id()) == ["alice", "prod"]


def test_following_needs_a_selection_and_takes_no_id(credkeep, shop):
    assert "credkeep use" in credkeep.fails("env", "--follow")
    assert "--follow" in credkeep.fails("env", "prod", "--follow", cwd=shop)


def test_following_wins_over_aws_profile_and_says_so(credkeep, shop):
    result = credkeep.run("env", "--follow", cwd=shop, env={"AWS_PROFILE": "prod"})
    assert "profile:dev" in result.stderr and "AWS_PROFILE" in result.stderr


def test_selecting_an_id_that_fails_warns_about_followers(credkeep, home, shop):
    home.write_config(f"{home.config.read_text()}\n[profile broken]\nregion = us-east-1\n")
    warning = "may keep its earlier identity"
    assert warning not in credkeep.run("use", "broken", cwd=shop).stderr
    assert warning not in credkeep.run("use", "dev", cwd=shop).stderr
    variables(credkeep, shop, "--follow")
    assert warning not in credkeep.run("use", "prod", cwd=shop).stderr
    assert warning not in credkeep.fails("check", "broken", cwd=shop)
    assert warning in credkeep.run("use", "broken", cwd=shop).stderr
