"""Trust policies that IAM takes, and the limits of STS's own model."""

import base64
import json

import botocore.session
import pytest

from fakes.keys import ACCOUNT, role_identity
from harness.profiles import KeyProgram, problems, role
from harness.sign_in import PORTAL, sso_profile
from harness.times import HOUR

IAM = f"arn:aws:iam::{ACCOUNT}"
FOLDER = f"{IAM}:role/aws-reserved/sso.amazonaws.com"
NAME = "AWSReservedSSO_Dev_0123456789abcdef"


@pytest.fixture
def untrusting(aws):
    return {"role_arn": aws.iam.add_role("dev", trusts=["nobody"]), "source_profile": "base"}


def needed_statement(credkeep):
    assert "AccessDenied" in credkeep.fails("env", "dev")
    printed = credkeep.run("explain", "dev").stdout
    [statement] = json.loads(printed[printed.index("\n{") :])["Statement"]
    return statement


@pytest.mark.parametrize(("region", "below"), [("us-east-1", ""), ("eu-west-2", "eu-west-2/")])
def test_an_identity_center_role_has_its_path(credkeep, home, aws, untrusting, region, below):
    # The fake gives a role the name of its permission set.
    aws.portal.assign(NAME)
    aws.portal.write_cache(home.path, "corp")
    portal = {"sso-session corp": PORTAL | {"sso_region": region}}
    home.write_config(portal | {"profile base": sso_profile(NAME), "profile dev": untrusting})
    assert needed_statement(credkeep)["Principal"] == {"AWS": f"{FOLDER}/{below}{NAME}"}


def test_such_a_role_from_a_helper_is_matched_in_any_region(credkeep, home, aws, untrusting):
    session = aws.keys.issue(role_identity(f"{FOLDER}/eu-west-2/{NAME}", "me"), HOUR)
    base = KeyProgram(home, session).profile
    home.write_config({"profile base": base, "profile dev": untrusting | {"external_id": "id"}})
    assert needed_statement(credkeep) == {
        "Effect": "Allow",
        "Principal": {"AWS": f"{IAM}:root"},
        "Action": "sts:AssumeRole",
        "Condition": {
            "ArnLike": {"aws:PrincipalArn": [f"{FOLDER}/{NAME}", f"{FOLDER}/*/{NAME}"]},
            "StringEquals": {"sts:ExternalId": "id"},
        },
    }


def test_a_ci_jobs_token_is_trusted_by_its_subject(credkeep, home):
    github = "token.actions.githubusercontent.com"
    claims = {"aud": "sts.amazonaws.com", "sub": "repo:shop/app:ref:refs/heads/main"}
    payload = base64.urlsafe_b64encode(json.dumps(claims | {"iss": f"https://{github}"}).encode())
    token = home.write("token", f"head.{payload.decode()}.signature")
    home.write_config(
        {"profile dev": {"role_arn": f"{IAM}:role/untrusting", "web_identity_token_file": token}}
    )
    wanted = {f"{github}:{name}": value for name, value in claims.items()}
    assert needed_statement(credkeep)["Condition"] == {"StringEquals": wanted}


@pytest.mark.parametrize(
    ("key", "parameter"),
    [
        ("source_identity", "SourceIdentity"),
        ("role_session_name", "RoleSessionName"),
        ("external_id", "ExternalId"),
    ],
)
def test_a_text_may_be_as_long_as_the_model_says(credkeep, home, aws, key, parameter):
    model = botocore.session.get_session().get_service_model("sts")
    longest = "x" * model.shape_for("AssumeRoleRequest").members[parameter].metadata["max"]
    home.write_config(
        {
            "profile base": aws.iam.add_user("alice").profile,
            "profile fits": role(aws, "fits", **{key: longest}),
            "profile over": role(aws, "over", **{key: f"{longest}x"}),
        }
    )
    credkeep.run("process", "fits")
    assert aws.sts.calls("AssumeRole")[0].parameters[parameter] == longest
    assert f"its {key} is not one" in problems(credkeep)["profile:over"]
