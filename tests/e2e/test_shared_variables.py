"""Variables that the AWS CLI reads too mean the same here. Python and botocore are the oracles."""

import base64
import getpass
import os
from urllib.parse import urlsplit

import pytest

from fakes.keys import ACCOUNT
from harness.clients import caller_identity
from harness.paths import PYTHON
from harness.profiles import role
from harness.sign_in import SESSION, sso_profile
from harness.waiting import eventually


@pytest.fixture
def alice(aws):
    return aws.iam.add_user("alice")


@pytest.fixture
def opened(home, aws):
    """What the browsers were started with, by `login` and then by Python for the same URL."""
    home.write_config(SESSION | {"profile dev": sso_profile("Dev")})
    tabs = home.write("tabs", "")
    for name in "My Apps/web", "web":
        home.write_script(name, f'echo "$0 $*" >>{tabs}')
    home.write_script("failing", "exit 1")

    def opened(variable):
        env = {"BROWSER": variable.format(home.path)}
        login = home.start(["credkeep", "login", "dev"], env)
        ours = eventually(tabs.read_text)
        url = eventually(lambda: [it for it in login.output.split() if "://" in it])[0]
        tabs.write_text("")
        home.run(PYTHON, "-c", "import sys, webbrowser; webbrowser.open(sys.argv[1])", url, env=env)
        return ours.replace(url, "URL"), tabs.read_text().replace(url, "URL")

    return opened


@pytest.mark.parametrize(
    "variable",
    [
        "{0}/My Apps/web",
        "{0}/absent::{0}/My Apps/web:{0}/web",
        "{0}/failing:{0}/web",
    ],
)
def test_browser_is_a_list_of_paths(opened, variable):
    ours, pythons = opened(variable)
    assert ours == pythons and ours.endswith("web URL\n")


@pytest.mark.parametrize(
    ("variable", "wanted"),
    [
        ("'{0}/My Apps/web' --app=%s --new", "My Apps/web --app=URL --new"),
        ("{0}/absent %s:{0}/web %s --new &", "web URL --new"),
        ("{0}/web --proxy=localhost:1", "web --proxy=localhost:1 URL"),
    ],
)
def test_browser_may_be_a_line(opened, home, variable, wanted):
    assert opened(variable)[0] == f"{home.path}/{wanted}\n"


@pytest.mark.parametrize(
    "form", ["$HOME/work", "${TOP}/work", "$TILDE/work", "$EMPTY$HOME/work", "~USER/BACK/work"]
)
def test_the_file_variables_are_expanded(credkeep, home, aws, alice, form):
    home.write("work/credentials", {"base": alice.profile})
    home.write("work/config", {"profile dev": role(aws, "dev")})
    user = getpass.getuser()
    back = os.path.relpath(home.path, os.path.realpath(os.path.expanduser(f"~{user}")))
    form = form.replace("USER", user).replace("BACK", back)
    home.env |= {"TOP": str(home.path), "TILDE": "~", "EMPTY": ""}
    home.env["AWS_CONFIG_FILE"] = f"{form}/config"
    home.env["AWS_SHARED_CREDENTIALS_FILE"] = f"{form}/credentials"

    assert "/dev/" in caller_identity(home, "boto3", env={"AWS_PROFILE": "dev"})["Arn"]
    assert "/dev/" in caller_identity(home, "boto3", "dev")["Arn"]
    assert "missing_file" not in credkeep.run("doctor", "--json", check=False).stdout


def test_so_is_the_folder_of_console_logins(credkeep, home, aws):
    login = f"arn:aws:iam::{ACCOUNT}:user/carol"
    home.write_config({"profile console": {"login_session": login, "region": "us-east-1"}})
    aws.signin.write_cache(home.path, login).parent.rename(home.path / "logins")
    credkeep.run("process", "console", env={"AWS_LOGIN_CACHE_DIRECTORY": "$HOME/logins"})


def test_and_a_boto_file_is_still_kept_from_programs(home, aws, alice):
    home.write("boto", {"Credentials": aws.iam.add_user("other").profile})
    home.write_config({"profile base": alice.profile, "profile dev": role(aws, "dev")})
    env = {"BOTO_CONFIG": "$HOME/boto"}
    assert caller_identity(home, "boto3", env=env)["Arn"].endswith("/other")
    assert "/dev/" in caller_identity(home, "boto3", "dev", env=env)["Arn"]


@pytest.mark.parametrize(
    ("variables", "is_proxied"),
    [
        ({"http_proxy": "{proxy}", "no_proxy": "x, 127.0.0.1:{port}"}, False),
        ({"http_proxy": "{proxy}", "no_proxy": "127.0.0.1:1"}, True),
        ({"http_proxy": "{proxy}", "no_proxy": "*"}, False),
        ({"http_proxy": "{proxy}", "no_proxy": "", "NO_PROXY": "127.0.0.1"}, True),
        ({"http_proxy": "", "HTTP_PROXY": "{proxy}"}, False),
        ({"Http_Proxy": "{proxy}"}, True),
        ({"http_proxy": "{address}"}, True),
        ({"http_proxy": "//{address}"}, True),
        ({"https_proxy": "{proxy}"}, False),
    ],
)
def test_a_call_takes_the_proxy_that_botocores_does(
    credkeep, home, aws, alice, variables, is_proxied
):
    home.write_config({"profile base": alice.profile, "profile dev": role(aws, "dev")})
    words = {
        "proxy": aws.proxy.url,
        "address": urlsplit(aws.proxy.url).netloc,
        "port": urlsplit(aws.sts.url).port,
    }
    env = {name: value.format(**words) for name, value in variables.items()}
    caller_identity(home, "boto3", env=env | {"AWS_PROFILE": "base"})
    assert len(aws.proxy.calls()) == is_proxied
    credkeep.run("process", "dev", env=env)
    assert len(aws.proxy.calls()) == 2 * is_proxied


def test_a_proxy_gets_its_password_and_a_slip_is_no_way_round_it(credkeep, home, aws, alice):
    home.write_config({"profile base": alice.profile, "profile dev": role(aws, "dev")})
    error = credkeep.fails("process", "dev", env={"http_proxy": "http://me:hunter2@[slip"})
    assert "is not a URL" in error and "hunter2" not in error and aws.sts.calls() == []
    credkeep.run("check", "dev", env={"http_proxy": f"me:p%40ss@{urlsplit(aws.proxy.url).netloc}"})
    given = {call.headers["proxy-authorization"] for call in aws.proxy.calls()}
    assert given == {f"Basic {base64.b64encode(b'me:p@ss').decode()}"}
