"""The clients that cannot take every route, with the variables and the folder of a container."""

import pytest

from harness.container_formats import read_docker
from harness.namespaces import require_namespaces
from harness.programs import Programs
from harness.two_roles import write_two_roles

WITH_TOKEN = 'export AWS_CONTAINER_AUTHORIZATION_TOKEN="$(cat /run/credkeep/token)"'


@pytest.fixture
def signers(credkeep, home, aws):
    require_namespaces()
    write_two_roles(home, aws)
    programs = Programs(home, aws)

    def signers(client, via, first=":"):
        container = read_docker(home, credkeep.run("container", "dev", "--via", via).stdout)
        script = f"""
            mount -t tmpfs run /run; mkdir /run/credkeep
            mount --bind -o ro "$0" /run/credkeep; mount -t tmpfs empty ~/.aws
            {first}; exec "$@"
        """
        inside = ["unshare", "--mount", "sh", "-ec", script, container.folder]
        programs.run([*inside, *programs.command(client)], env=container.env, check=False)
        return programs.signers()

    return signers


@pytest.mark.parametrize(
    ("client", "via"),
    [("java-v1", "file"), ("java-v2", "file"), ("java-v2", "host"), ("obstore", "host")],
)
def test_a_client_takes_a_route(client, via, signers):
    assert signers(client, via) == {"alice dev"}


def test_java_v1_needs_the_token_in_a_variable(signers):
    assert signers("java-v1", "host") == set()
    assert signers("java-v1", "host", WITH_TOKEN) == {"alice dev"}


def test_obstore_cannot_take_the_file_route(signers, aws):
    assert "alice dev" not in signers("obstore", "file")
    assert aws.imds.calls(), "it did not go on to instance metadata"
