"""Each test gets its own clock, fake AWS, home and daemon."""

import resource
import signal
import tempfile
from contextlib import closing, nullcontext
from pathlib import Path

import pytest

from fakes.aws import FakeAws
from fakes.clock import Clock
from harness.credkeep import Credkeep
from harness.enclosure import own_network
from harness.home import Home
from harness.moto_server import Moto


def pytest_configure(config):
    config.addinivalue_line("markers", "tls: the fakes serve https, signed by aws.ca_bundle")
    # A shell starts a background job with this ignored, and children would inherit that.
    if signal.getsignal(signal.SIGINT) == signal.SIG_IGN:
        signal.signal(signal.SIGINT, signal.default_int_handler)
    # Both ends of 500 connections can be in this process.
    soft, hard = resource.getrlimit(resource.RLIMIT_NOFILE)
    wanted = 4096 if hard == resource.RLIM_INFINITY else min(4096, hard)
    resource.setrlimit(resource.RLIMIT_NOFILE, (max(soft, wanted), hard))


@pytest.fixture
def network(request):
    """A slow test's own, where any name and port is free and no program can call its makers.

    Ask for it before `aws`, so that the fakes listen in it.
    """
    with own_network() if request.node.get_closest_marker("slow") else nullcontext():
        yield


@pytest.fixture
def folder():
    """Shorter than tmp_path, because a Unix socket's path has about 100 bytes."""
    with tempfile.TemporaryDirectory(prefix="ck-", dir="/tmp") as name:
        yield Path(name).resolve()


@pytest.fixture
def clock(folder):
    return Clock(folder / "clock")


@pytest.fixture
def aws(request, clock, folder):
    tls = request.node.get_closest_marker("tls")
    with closing(FakeAws(clock, folder if tls else None)) as aws:
        yield aws


@pytest.fixture
def home(folder, aws, clock):
    path = folder / "home"
    path.mkdir(0o700)
    home = Home(path, aws.variables | {"CREDKEEP_TEST_CLOCK": str(clock.path)})
    # Any command may have started a daemon, which would write to the folder as it is removed.
    with closing(Credkeep(home)), closing(home):
        yield home


@pytest.fixture
def credkeep(home, aws):
    with closing(Credkeep(home)) as credkeep:
        yield credkeep
        # A clean stop may wait for calls that still hang.
        aws.clear_faults()


@pytest.fixture
def moto(home):
    """Takes the place of the fake STS for everything that the test runs."""
    moto = Moto(home)
    home.env["AWS_ENDPOINT_URL_STS"] = moto.url
    return moto


@pytest.fixture
def alice(aws):
    return aws.iam.add_user("alice")


@pytest.fixture
def device(aws, alice):
    return aws.iam.add_mfa_device(alice)
