"""The region catalog, each step of the default, and the region that STS is called in."""

import re
from dataclasses import replace

import pytest
from botocore.loaders import create_loader

from harness.connections import iam_fields

PARTITIONS = create_loader().load_data("partitions")["partitions"]


@pytest.fixture(autouse=True)
def configure(home, aws):
    """Writes the profiles, each with the region that its keyword gives, if any."""
    alice = aws.iam.add_user("alice")

    def role(name, partition):
        return {"role_arn": aws.iam.add_role(name, partition=partition), "source_profile": "keys"}

    def write(**regions):
        profiles = {"default": {}, "keys": alice.profile, "dev": role("dev", "aws")}
        profiles |= {"ops": role("ops", "aws"), "china": role("china", "aws-cn")}
        for name, region in regions.items():
            profiles[name] = profiles[name] | {"region": region}
        home.write_config({f"profile {name}": it for name, it in profiles.items()})

    write()
    return write


def region_for(credkeep, id, *flags, **options):
    """The region that a program gets, and what was said on the way."""
    names = "AWS_REGION", "AWS_DEFAULT_REGION"
    result = credkeep.run("exec", id, *flags, "--", "printenv", *names, **options)
    (region,) = set(result.stdout.split())
    return region, result.stderr


def explained(credkeep, id, **options):
    return re.search("region: (.+), from (.+)", credkeep.run("explain", id, **options).stdout)


def test_the_catalog_is_botocores(credkeep):
    expected = [
        (id, region["description"], partition["id"])
        for partition in PARTITIONS
        for id, region in partition["regions"].items()
        if not id.endswith("-global")
    ]
    listed = [(it["id"], it["name"], it["partition"]) for it in credkeep.json("regions", "--json")]
    assert sorted(listed) == sorted(expected)
    assert re.search(r"us-west-2 +US West \(Oregon\) +aws\n", credkeep.run("regions").stdout)
    assert credkeep.status() is None


def test_the_catalog_can_be_cut_to_a_partition(credkeep):
    for partition in PARTITIONS:
        rows = credkeep.json("regions", "--partition", partition["id"], "--json")
        assert rows and all(re.match(partition["regionRegex"], row["id"]) for row in rows)
    assert "aws-us-gov" in credkeep.fails("regions", "--partition", "gov")


def test_every_pattern_of_botocore_places_a_future_region(credkeep, aws, home):
    sections = {"profile keys": aws.iam.add_user("alice").profile}
    for partition in PARTITIONS:
        arn = aws.iam.add_role("dev", partition=partition["id"])
        sections[f"profile {partition['id']}"] = {"role_arn": arn, "source_profile": "keys"}
    home.write_config(sections)
    for partition in PARTITIONS:
        prefixes = {id.rsplit("-", 2)[0] for id in partition["regions"] if id[-1].isdigit()}
        for future in (f"{prefix}-upper-9" for prefix in prefixes):
            assert re.match(partition["regionRegex"], future)
            result = credkeep.run("explain", partition["id"], "--region", future)
            assert f"region: {future}" in result.stdout and "newer" in result.stderr


def test_each_step_of_the_default_beats_those_after_it(credkeep, aws, configure):
    env = {}

    def assert_wins(region, step):
        assert region_for(credkeep, "dev", env=env) == (region, "")
        assert credkeep.json("check", "dev", "--json", env=env)["region"] == region
        assert [call.region for call in aws.sts.calls()[-2:]] == [region] * 2
        found = explained(credkeep, "dev", env=env)
        assert found[1] == region and step in found[2]

    assert_wins("us-east-1", "built-in")
    configure(default="eu-west-1")
    assert_wins("eu-west-1", "default profile")
    configure(default="eu-west-1", dev="eu-west-2")
    assert_wins("eu-west-2", "the profile's")
    env["AWS_DEFAULT_REGION"] = "eu-west-3"
    assert_wins("eu-west-3", "AWS_DEFAULT_REGION")
    env["AWS_REGION"] = "ap-south-1"
    assert_wins("ap-south-1", "AWS_REGION")
    credkeep.run("use", "dev", "--region", "sa-east-1")
    assert region_for(credkeep, "dev", env=env) == ("sa-east-1", "")
    assert "workspace" in explained(credkeep, "dev", env=env)[2]
    assert region_for(credkeep, "dev", "--region", "us-west-2", env=env) == ("us-west-2", "")


def test_the_daemons_own_region_variable_is_nobody_elses(credkeep, aws, configure):
    configure(dev="eu-west-2")
    credkeep.serve(env={"AWS_REGION": "ap-south-1"})
    assert region_for(credkeep, "dev")[0] == "eu-west-2"
    assert region_for(credkeep, "ops")[0] == "us-east-1"
    assert [call.region for call in aws.sts.calls()] == ["eu-west-2", "us-east-1"]


def test_each_value_that_is_no_region_is_passed_over_with_a_warning(credkeep, configure):
    configure(dev="europe", default="eu-west-1")
    env = {"AWS_REGION": "useast1", "AWS_DEFAULT_REGION": "us-east-1.example.com"}
    region, said = region_for(credkeep, "dev", env=env)
    assert region == "eu-west-1"
    for value in ("europe", *env.values()):
        assert re.search(f'passed over: "{value}"', said)


def test_a_default_outside_the_partition_is_skipped_for_its_first_region(credkeep, aws, configure):
    configure(default="eu-west-1")
    first = credkeep.json("regions", "--partition", "aws-cn", "--json")[0]["id"]
    region, said = region_for(credkeep, "china", env={"AWS_REGION": "us-west-2"})
    assert region == aws.sts.calls()[0].region == first
    assert "us-west-2" in said and "eu-west-1" in said and "aws-cn" in said


def test_a_region_newer_than_the_catalog_is_used_with_a_warning(credkeep, aws, configure):
    configure(dev="eu-north-9")
    region, said = region_for(credkeep, "dev")
    assert region == aws.sts.calls()[0].region == "eu-north-9" and "newer" in said


def test_the_workspaces_region_goes_with_its_id_only(credkeep, configure):
    configure(ops="eu-west-2")
    credkeep.run("use", "dev", "--region", "sa-east-1")
    assert region_for(credkeep, "ops")[0] == "eu-west-2"
    credkeep.run("use", "--region", "us-west-1")
    credkeep.run("use", "dev")
    assert credkeep.json("check", "--json")["region"] == "us-west-1"
    credkeep.run("use", "ops")
    assert credkeep.json("check", "--json")["region"] == "eu-west-2"


def test_a_region_that_credkeep_exported_does_not_count(credkeep, configure):
    configure(dev="eu-west-1", ops="eu-west-2")
    shell = credkeep.variables("dev")
    assert region_for(credkeep, "ops", env=shell)[0] == "eu-west-2"
    assert region_for(credkeep, "ops", env=shell | {"AWS_REGION": "sa-east-1"})[0] == "sa-east-1"


def test_the_users_own_variable_still_counts_beneath_an_exported_one(credkeep):
    shell = credkeep.json(
        "env", "dev", "--region=eu-west-1", "--format=json", env={"AWS_REGION": "sa-east-1"}
    )
    assert region_for(credkeep, "ops", env=shell)[0] == "sa-east-1"


def test_a_connections_region_beats_them_all(credkeep, aws, home):
    fields = iam_fields(aws.iam.add_user("bob"), aws.iam.add_role("billing"))
    home.write_settings({"connection billing": fields | {"Region": "ca-central-1"}})
    id, env = "connection:billing", {"AWS_REGION": "eu-west-1"}
    assert "Region" in credkeep.run("use", id, "--region", "sa-east-1").stderr
    assert region_for(credkeep, id, env=env)[0] == "ca-central-1"
    region, said = region_for(credkeep, id, "--region", "us-west-2")
    assert region == "ca-central-1" and "us-west-2" in said
    assert "connection" in explained(credkeep, id, env=env)[2]
    assert {call.region for call in aws.sts.calls()} == {"ca-central-1"}


@pytest.mark.parametrize("command", ["env {}", "exec {} -- true", "check {}", "use {}"])
def test_a_region_that_cannot_be_is_refused_with_the_reason(credkeep, aws, command):
    error = credkeep.fails(*command.format("china --region us-east-1").split())
    assert "us-east-1" in error and "aws-cn" in error
    assert "did you mean eu-west-1" in credkeep.fails(
        *command.format("dev --region eu-west1").split()
    )
    assert aws.sts.calls() == credkeep.status()["workspaces"] == []


def test_the_route_takes_a_region(credkeep, aws):
    dev = credkeep.endpoint("dev")

    def get(region):
        return replace(dev, url=f"{dev.url}?region={region}").get()

    assert [get(region).status for region in ("eu-west-1", "eu-west-1", "us-east-1")] == [200] * 3
    for region, reason in [("cn-north-1", "aws-cn"), ("example.com%2F", "not an AWS region")]:
        assert get(region).status == 400 and reason in get(region).json()["message"]
    assert [call.region for call in aws.sts.calls()] == ["us-east-1", "eu-west-1"]


def test_a_program_renews_in_the_region_that_it_was_given(credkeep, aws, clock):
    dev = credkeep.endpoint("dev", env={"AWS_REGION": "eu-west-3"})
    clock.advance(2 * 3600)
    dev.credentials()
    assert [call.region for call in aws.sts.calls()] == ["eu-west-3"] * 2


def test_a_region_where_sts_is_off_fails_alone(credkeep, aws):
    aws.sts.disabled_regions.add("af-south-1")
    assert "af-south-1" in credkeep.fails("env", "dev", "--region", "af-south-1")
    assert region_for(credkeep, "dev")[0] == "us-east-1"
