"""A token outlives its daemon, but never comes to mean another identity in the next one."""

import pytest

from harness.waiting import eventually


@pytest.fixture
def alice(aws):
    return aws.iam.add_user("alice")


@pytest.fixture
def bob(aws):
    return aws.iam.add_user("bob")


@pytest.fixture
def other_files(home, alice, bob):
    """A shell in which `dev` is bob. In the usual one it is alice."""
    home.write_config({"profile dev": alice.profile})
    return {"AWS_CONFIG_FILE": home.write("other", {"profile dev": bob.profile})}


def restart(credkeep, env=None):
    credkeep.run("stop")
    credkeep.serve(env=env)


def assert_refused(endpoint, naming):
    response = endpoint.get()
    assert response.status == 400, response.text
    assert "the identity may differ" in response.json()["message"]
    assert naming in response.json()["message"]


def test_a_token_is_refused_under_other_files_and_works_again_under_its_own(
    credkeep, other_files, alice, bob
):
    old = credkeep.endpoint("dev")

    restart(credkeep, other_files)
    new = credkeep.endpoint("dev", env=other_files)

    assert_refused(old, "~/other")
    assert new.key_id() == bob.id

    restart(credkeep)

    assert old.key_id() == alice.id
    assert_refused(new, "~/other")


def test_a_followers_token_is_refused_under_other_files(credkeep, other_files):
    credkeep.run("use", "dev")
    follower = credkeep.endpoint("--follow")

    restart(credkeep, other_files)

    assert_refused(follower, "~/other")


def test_a_containers_file_never_holds_the_other_identity(credkeep, home, other_files, alice):
    credkeep.run("container", "dev", "--via", "file")
    [file] = home.credkeep_home.glob("run/containers/*/credentials.json")

    restart(credkeep, other_files)
    eventually(lambda: not file.exists())

    restart(credkeep)
    eventually(lambda: file.exists() and alice.id in file.read_text())


def test_a_token_for_key_variables_is_refused_under_other_ones(credkeep, alice, bob):
    old = credkeep.endpoint("env:default", env=alice.variables)

    restart(credkeep, bob.variables)

    assert_refused(old, "AWS_ACCESS_KEY_ID")


def test_the_default_chain_does_not_walk_on_to_a_profile(credkeep, home, alice, bob):
    home.write_credentials({"default": bob.profile})
    home.write_settings({"connection chain": {"UseDefaultSdkAuth": "true"}})
    old = credkeep.endpoint("connection:chain", env=alice.variables)

    restart(credkeep)

    assert_refused(old, "AWS_ACCESS_KEY_ID")


def test_a_role_outlives_a_change_of_the_keys_that_assume_it(credkeep, home, aws, alice, bob):
    role = {"role_arn": aws.iam.add_role("admin"), "credential_source": "Environment"}
    home.write_config({"profile admin": role})
    old = credkeep.endpoint("admin", env=alice.variables)

    restart(credkeep, bob.variables)

    assert aws.whose(old.key_id()) == ["bob", "admin"]


def test_a_follower_that_moved_to_key_variables_is_refused_under_other_ones(
    credkeep, home, alice, bob
):
    home.write_config({"profile dev": alice.profile})
    home.env |= alice.variables
    credkeep.run("use", "dev")
    follower = credkeep.endpoint("--follow")
    credkeep.run("use", "env:default")
    assert follower.key_id() == alice.id

    restart(credkeep, bob.variables)

    assert_refused(follower, "AWS_ACCESS_KEY_ID")
