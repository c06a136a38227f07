"""A connection called billing, and working fields for each method."""

from fakes.aws import FakeAws
from fakes.keys import Key
from harness.credkeep import Credkeep

ID = "connection:billing"


def served(credkeep: Credkeep, aws: FakeAws) -> list[str]:
    """The names behind the connection's credentials, first to last."""
    return aws.whose(credkeep.fetch(ID)["AccessKeyId"])


def iam_fields(user: Key, role: str) -> dict[str, str]:
    return {
        "RoleArn": role,
        "UseIAM": "true",
        "IAMUserAccessKey": user.id,
        "IAMUserAccessSecret": user.secret,
    }


def oauth_fields(aws: FakeAws, role: str) -> dict[str, str]:
    return {
        "RoleArn": role,
        "UseOAuth": "true",
        "OAuthUrl": aws.oauth.token_url,
        "OAuthClientId": aws.oauth.client_id,
        "OAuthClientSecret": aws.oauth.client_secret,
    }
