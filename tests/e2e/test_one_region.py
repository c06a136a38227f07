"""Each way to a profile's credentials calls the STS that `explain` names."""

import json
import re

import pytest

from harness.paths import PYTHON
from harness.profiles import made_up_keys, role

NAMING = "import boto3; boto3.Session(profile_name='dev').get_credentials().access_key"
WAYS = {
    "process": ["process", "dev"],
    "exec": ["exec", "dev", "--", "true"],
    "check": ["check", "dev"],
    "login": ["login", "dev"],
    "token": ["token", "eks", "--cluster", "shop", "dev"],
    "token from a service": ["token", "ecr", "dev"],
    "named by a program": ["exec", "base", "--", PYTHON, "-c", NAMING],
}


@pytest.mark.parametrize("way", WAYS)
@pytest.mark.parametrize("chooser", ["AWS_REGION", "workspace", "default profile"])
def test_sts_is_called_where_explain_says(credkeep, home, aws, chooser, way):
    own = {} if chooser == "default profile" else {"region": "eu-west-1"}
    profiles = {"profile base": aws.iam.add_user("alice").profile}
    profiles["profile dev"] = role(aws, "dev", **own)
    home.write_config(profiles | ({} if own else {"default": {"region": "ap-south-1"}}))
    if chooser == "workspace":
        credkeep.run("use", "dev", "--region", "ap-south-1")
    elif chooser == "AWS_REGION":
        home.env["AWS_REGION"] = "ap-south-1"

    credkeep.run(*WAYS[way])

    assert re.findall(r"by STS in (\S+)", credkeep.run("explain", "dev").stdout) == ["ap-south-1"]
    assert [call.region for call in aws.sts.calls("AssumeRole")] == ["ap-south-1"]


def test_a_grants_variables_have_the_shells_region_and_it_names_an_unseen_endpoint(credkeep, home):
    own = {"region": "eu-west-1", "endpoint_url": "http://127.0.0.1:9"}
    home.write_config({"profile local": made_up_keys("LOCAL") | own})
    result = credkeep.run("grant", "local", "--format=json", env={"AWS_REGION": "ap-south-1"})
    assert json.loads(result.stdout)["AWS_REGION"] == "ap-south-1"
    assert "give them AWS_ENDPOINT_URL" in result.stderr
