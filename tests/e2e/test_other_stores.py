"""S3-compatible stores have regions and ARNs of their own."""

import pytest

from harness.profiles import problems, role

FOREIGN_ARNS = ["arn:aws:iam:::role/x", "arn:minio:iam:::role/x", "arn:aws:iam::tenant:role/p/x"]


@pytest.fixture
def alice(home, aws):
    key = aws.iam.add_user("alice")
    home.write_credentials({"base": key.profile})
    return key


def region_under(credkeep, id, *flags, **options):
    result = credkeep.run("exec", id, *flags, "--", "printenv", "AWS_REGION", **options)
    return result.stdout.strip(), result.stderr


@pytest.mark.parametrize("region", ["auto", "fr-par", "us-west-004"])
def test_a_stores_region_is_kept(region, credkeep, home, aws, alice):
    home.write_config({"profile base": {"region": region, "endpoint_url": aws.sts.url}})
    assert region_under(credkeep, "base")[0] == region
    assert region_under(credkeep, "base", "--region", "garage") == ("garage", "")
    assert region_under(credkeep, "base", env={"AWS_REGION": "nyc3"}) == ("nyc3", "")
    assert credkeep.json("check", "base", "--json")["state"] == "valid"
    assert aws.sts.calls()[-1].region == region


def test_bare_keys_keep_their_region_for_a_url_on_the_command_line(credkeep, home, alice):
    home.write_config({"profile base": {"region": "auto"}})
    assert region_under(credkeep, "base") == ("auto", "")
    home.write_config({"profile base": {"region": "eu-west1"}})
    assert "did you mean eu-west-1" in region_under(credkeep, "base")[1]


@pytest.mark.parametrize("arn", FOREIGN_ARNS)
def test_another_servers_role_is_assumed_there(arn, credkeep, home, aws, alice):
    aws.iam.roles[arn] = aws.iam.roles[aws.iam.add_role("x")]
    aws.sts.forms["RoleArn"] = r"arn:\S+"
    home.write_config({"profile ceph": role(aws, "x", region="default") | {"role_arn": arn}})

    served = credkeep.fetch("ceph")

    assert aws.whose(served["AccessKeyId"]) == ["alice", "x"]
    assert served["RoleArn"] == arn and "AccountId" not in served
    assert aws.sts.calls()[0].region == region_under(credkeep, "ceph")[0] == "default"


@pytest.mark.parametrize("sts", [None, "https://sts.eu-west-1.amazonaws.com"])
@pytest.mark.parametrize("arn", FOREIGN_ARNS)
def test_at_aws_such_an_arn_is_a_slip(arn, sts, credkeep, home, alice):
    home.write_config({"profile ceph": {"role_arn": arn, "source_profile": "base"}})
    # Listing calls nobody.
    found = problems(credkeep, env={"AWS_ENDPOINT_URL_STS": sts})
    assert "not a role's ARN" in found["profile:ceph"]
