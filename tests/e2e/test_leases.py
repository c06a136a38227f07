"""How far ahead the expiry lies: `--lease`, and `lease` under `[id ID]`."""

import pytest

from harness.endpoint import Endpoint
from harness.profiles import role, seconds
from harness.times import HOUR, MINUTE


@pytest.fixture(autouse=True)
def profiles(home, aws):
    home.write_credentials({"base": aws.iam.add_user("alice").profile})
    arn = aws.iam.add_role("long", max_duration=12 * HOUR)
    long = {"role_arn": arn, "source_profile": "base", "duration_seconds": 12 * HOUR}
    home.write_config({"profile dev": role(aws, "dev"), "profile long": long})


def minutes_ahead(document, clock):
    return round((seconds(document["Expiration"]) - clock.now()) / MINUTE)


def served(credkeep, *arguments):
    variables = credkeep.json("env", *arguments, "--format=json")
    url = variables["AWS_CONTAINER_CREDENTIALS_FULL_URI"]
    return Endpoint(url, variables["AWS_CONTAINER_AUTHORIZATION_TOKEN"]).credentials()


def test_the_flag_beats_the_ids_lease_which_beats_the_general_one(credkeep, home, clock):
    home.write_settings({"settings": {"lease": "10m"}, "id long": {"lease": "2h"}})
    assert minutes_ahead(served(credkeep, "dev"), clock) == 10
    assert minutes_ahead(served(credkeep, "long"), clock) == 120
    assert minutes_ahead(credkeep.json("process", "long"), clock) == 120
    assert minutes_ahead(served(credkeep, "long", "--lease=11h"), clock) == 660
    assert minutes_ahead(served(credkeep, "long"), clock) == 120


def test_a_follower_keeps_its_short_lease_unless_it_asks(credkeep, home, clock):
    home.write_settings({"id long": {"lease": "2h"}})
    credkeep.run("use", "long")
    assert minutes_ahead(served(credkeep, "--follow"), clock) == 1
    assert minutes_ahead(served(credkeep, "--follow", "--lease=5m"), clock) == 5


def test_a_lease_never_outlasts_the_credentials_and_says_so(credkeep, clock):
    assert "before the lease" in credkeep.run("exec", "dev", "--lease=12h", "--", "true").stderr
    assert minutes_ahead(served(credkeep, "dev", "--lease=12h"), clock) == 60


def test_a_bad_lease_is_named(credkeep, home):
    assert "2s to 36h" in credkeep.fails("env", "dev", "--lease=40h")
    home.write_settings({"id dev": {"lease": "soon"}, "id gone": {"lease": "1h"}})
    warnings = credkeep.run("list").stderr
    assert "config:2); write a duration" in warnings and "lease is set for gone" in warnings
