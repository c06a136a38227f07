"""Each way to a profile's credentials calls the STS that `explain` names."""

import re

import pytest

from harness.paths import PYTHON
from harness.profiles import role

NAMING = "import boto3; boto3.Session(profile_name='dev').get_credentials().access_key"
WAYS = {
    "process": ["process", "dev"],
    "exec": ["exec", "dev", "--", "true"],
    "check": ["check", "dev"],
    "login": ["login", "dev"],
    "token": ["token", "eks", "--cluster", "shop", "dev"],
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
