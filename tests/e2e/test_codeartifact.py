"""`token codeartifact`."""

from concurrent.futures import ThreadPoolExecutor

import pytest

from fakes.keys import ACCOUNT
from harness.paths import BINARY, PYTHON
from harness.times import HOUR
from harness.two_roles import role_profiles, write_two_roles
from harness.waiting import eventually

SHOP = ["token", "codeartifact", "--domain=shop"]
OTHER = "222222222222"


@pytest.fixture(autouse=True)
def alice(home, aws):
    return write_two_roles(home, aws)


@pytest.fixture
def issued(credkeep, aws):
    def issued(*arguments):
        return aws.codeartifact.tokens[credkeep.run(*SHOP, *arguments).stdout.removesuffix("\n")]

    return issued


def test_the_call_is_the_clis(issued, home, aws):
    ours = issued("dev", f"--owner={ACCOUNT}").call
    options = ["--domain=shop", f"--domain-owner={ACCOUNT}", "--duration-seconds=0"]
    cli = [PYTHON, "-m", "awscli", "codeartifact", "get-authorization-token", "--profile=dev"]
    home.run(*cli, *options)

    theirs = aws.codeartifact.calls()[1]
    assert (ours.parameters, ours.region) == (theirs.parameters, theirs.region)
    assert ours.caller.principal == theirs.caller.principal


def test_it_is_fetched_once_ends_with_its_session_and_is_renewed(issued, home, aws, clock):
    with ThreadPoolExecutor(4) as pool:
        first, *_ = pool.map(issued, ["dev"] * 4)
    assert len(aws.codeartifact.calls()) == 1
    assert first.expires == aws.keys.issued[first.call.access_key_id].expires

    clock.advance(45 * 60)
    eventually(lambda: issued("dev").expires > first.expires)
    assert len(aws.codeartifact.calls()) == 2
    home.replace(".aws/config", role_profiles(aws, dev="other"))
    assert issued("dev").call.caller.name == "other"


def test_a_short_session_still_takes_one_call(issued, aws):
    aws.sts.lifetime = 900
    assert issued("dev") is issued("dev")


def test_each_profile_domain_owner_and_region_has_its_own(issued, credkeep, aws):
    aws.codeartifact.domains |= {("shop", OTHER), ("blog", ACCOUNT)}
    for _ in range(2):
        assert issued("dev").call.region == "eu-west-1"
        assert issued("prod").call.caller.name == "prod"
        assert issued("base", "--region=us-west-2").call.region == "us-west-2"
        assert issued("base", "--region=us-east-2").call.region == "us-east-2"
        assert issued("dev", f"--owner={OTHER}").call.parameters["domain-owner"] == OTHER
        credkeep.run("token", "codeartifact", "--domain=blog", "dev")
    assert len(aws.codeartifact.calls()) == 6


def test_in_an_outage_the_old_token_is_given_until_it_expires(issued, credkeep, aws, clock):
    first = issued("base")
    aws.codeartifact.inject("5xx")
    clock.advance(12 * HOUR - 600)
    assert issued("base") is first
    clock.advance(601)
    assert "CodeArtifact" in credkeep.fails(*SHOP, "base")
    aws.clear_faults()
    assert issued("base") is not first


def test_a_refusal_says_what_to_change(credkeep, aws):
    assert "--owner for another account's" in credkeep.fails(*SHOP, "dev", f"--owner={OTHER}")
    aws.codeartifact.inject("refuse", code="AccessDeniedException")
    needs = "codeartifact:GetAuthorizationToken and sts:GetServiceBearerToken"
    assert f"allow the profile {needs}" in credkeep.fails(*SHOP, "dev")
    policy = "--policy-arn=arn:aws:iam::aws:policy/ReadOnlyAccess"
    error = credkeep.fails("exec", "dev", policy, "--", BINARY, *SHOP)
    assert "the session policy does not allow sts:GetServiceBearerToken" in error
    assert "allow the profile" not in error


def test_a_policy_never_gets_the_token_of_the_whole_role(issued, credkeep, aws):
    issued("dev")
    policy = f"--policy-arn=arn:aws:iam::{ACCOUNT}:policy/own"
    token = credkeep.run("exec", "dev", policy, "--", BINARY, *SHOP).stdout.strip()
    assert aws.codeartifact.tokens[token].call.caller.policies
