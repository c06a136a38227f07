"""The AWS files that the tests of access start from."""

from fakes.aws import FakeAws
from fakes.keys import Key
from harness.home import Home


def write_two_roles(home: Home, aws: FakeAws) -> Key:
    """The roles `dev` and `prod` in eu-west-1, both from alice's keys in `base`."""
    alice = aws.iam.add_user("alice")
    home.write_credentials({"base": alice.profile})
    home.write_config(role_profiles(aws, dev="dev", prod="prod"))
    return alice


def role_profiles(aws: FakeAws, **roles: str) -> dict[str, dict[str, str]]:
    shared = {"source_profile": "base", "region": "eu-west-1"}
    return {
        f"profile {name}": {"role_arn": aws.iam.add_role(role), **shared}
        for name, role in roles.items()
    }


def secrets_issued(aws: FakeAws) -> list[str]:
    return [text for key in aws.keys.issued.values() for text in (key.secret, key.token) if text]
