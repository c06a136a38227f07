"""Proxies, certificates, start URLs and browsers, as companies have them."""

import base64
import json
import ssl
from contextlib import closing
from urllib.parse import urlsplit

import pytest

from fakes.keys import ACCOUNT
from fakes.portal import cache_path, write_cache_file
from fakes.server import Reply, Server
from fakes.socks import Socks
from fakes.sts import Sts
from fakes.tls import Authority
from harness.clients import caller_identity
from harness.endpoint import request
from harness.profiles import made_up_keys, problems, role
from harness.sign_in import PORTAL, SESSION, Browser, finish, read_json, sso_profile
from harness.times import HOUR

LOGIN = f"arn:aws:iam::{ACCOUNT}:user/carol"
OPENSSL = "openssl req -x509 -newkey rsa:2048 -nodes -subj /CN=sts -addext"


@pytest.fixture
def dev(home, aws):
    home.write_config(
        {"profile base": aws.iam.add_user("alice").profile, "profile dev": role(aws, "dev")}
    )


@pytest.mark.parametrize("scheme", ["socks5", "socks5h"])
def test_a_socks_proxy(credkeep, aws, dev, scheme):
    with closing(Socks()) as proxy:
        credkeep.run("process", "dev", env={"ALL_PROXY": f"{scheme}://{proxy.address}"})
    assert proxy.ports == [urlsplit(aws.sts.url).port]


@pytest.mark.tls
def test_requests_ca_bundle(credkeep, home, aws, dev):
    home.env["REQUESTS_CA_BUNDLE"] = aws.ca_bundle
    assert "/dev/" in caller_identity(home, "boto3", env={"AWS_PROFILE": "dev"})["Arn"]
    credkeep.run("process", "dev")


@pytest.mark.parametrize("fault", [None, "another name", "another certificate"])
def test_a_self_signed_certificate_as_the_bundle(credkeep, home, aws, dev, fault):
    def make(name):
        host = "DNS:other.test" if fault == "another name" else "IP:127.0.0.1"
        home.run(
            *OPENSSL.split(),
            f"subjectAltName={host}",
            "-keyout",
            f"{name}.key",
            "-out",
            f"{name}.pem",
        )
        return home.path / f"{name}.pem"

    context = ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)
    context.load_cert_chain(bundle := make("own"), home.path / "own.key")
    with closing(Sts(aws.keys, aws.iam, context)) as sts:
        env = {
            "AWS_ENDPOINT_URL_STS": sts.url,
            "AWS_CA_BUNDLE": make("other") if fault == "another certificate" else bundle,
        }
        result = credkeep.run("process", "dev", env=env, check=False)
    assert (result.returncode == 0, "certificate" in result.stderr) == (not fault, bool(fault))


def test_the_oauth_request_names_its_agent(credkeep, home, aws):
    fields = {
        "OAuthUrl": f"{aws.oauth.url}/token",
        "OAuthClientId": "id",
        "OAuthClientSecret": "secret",
        "OAuthGrantType": "client_credentials",
    }
    home.write_settings(
        {"connection c": fields | {"UseOAuth": "true", "RoleArn": aws.iam.add_role("r")}}
    )
    credkeep.run("process", "connection:c", check=False)
    assert aws.oauth.calls()[0].headers["user-agent"].startswith("credkeep/")


def test_the_login_callback_takes_a_browser_full_of_cookies(home, aws):
    aws.portal.assign("Dev")
    home.write_config(SESSION | {"profile dev": sso_profile("Dev")})
    browser = Browser(home)
    login = browser.start_login("dev")
    back = request(browser.next_tab()).headers["Location"]
    assert request(back, {"Cookie": "a=" + "x" * 60_000}).status == 200
    assert finish(login) == 0


@pytest.fixture
def own_start_url(home, aws, folder):
    """Gives a start URL that redirects to the argument. That is never fetched."""
    authority = Authority(folder)
    home.env["AWS_CA_BUNDLE"] = authority.bundle
    aws.portal.assign("Dev")

    def serve(landing):
        redirect = Reply(302, headers={"Location": landing})
        server = home.cleanup.enter_context(closing(Server(lambda _: redirect, authority.context)))
        home.write_config(
            {"sso-session corp": {"sso_start_url": server.url}, "profile dev": sso_profile("Dev")}
        )
        return server.url

    return serve


def test_a_companys_start_url_tells_the_region(credkeep, home, aws, clock, own_start_url):
    url = own_start_url("https://ssoins-1.portal.eu-west-2.app.aws/?from=company")
    assert "credkeep login profile:dev" in credkeep.fails("env", "dev")

    Browser(home).log_in("dev")

    [registration] = aws.oidc.calls("RegisterClient")
    assert registration.parameters["issuerUrl"] == "https://ssoins-1.portal.eu-west-2.app.aws"
    cache = read_json(cache_path(home.path, "corp"))
    assert (cache["startUrl"], cache["region"]) == (url, "eu-west-2")
    clock.advance(2 * HOUR)
    assert aws.whose(credkeep.fetch("dev")["AccessKeyId"]) == ["sso-user", "Dev"]


@pytest.mark.parametrize(
    "landing",
    [
        "https://x.portal.eu-west-2.app.aws.test/",
        "http://x.portal.eu-west-2.app.aws/",
        "https://x.awsapps.com/start",
    ],
)
def test_a_start_url_that_tells_none_is_refused(credkeep, aws, own_start_url, landing):
    own_start_url(landing)
    assert "sso_region" in credkeep.fails("login", "dev") and aws.oidc.calls() == []


def test_a_login_passes_its_region_on_and_notes_it(credkeep, home, aws):
    home.write_config({"profile console": {"login_session": LOGIN, "region": "us-east-1"}})
    cache = aws.signin.write_cache(home.path, LOGIN)
    cache.rename(home.path / "pending")
    cli = home.write_script("bin/aws", f'echo "$@" > ~/arguments; mv ~/pending {cache}')
    credkeep.run(
        "login",
        "console",
        "--region",
        "eu-west-2",
        env={"PATH": f"{cli.parent}:{home.env['PATH']}"},
    )
    assert "--region=eu-west-2" in (home.path / "arguments").read_text()
    assert read_json(cache)["signInRegion"] == "eu-west-2"


@pytest.mark.parametrize("source", ["signInRegion", "idToken", "AWS_REGION"])
def test_a_refresh_goes_to_the_region_of_the_sign_in(credkeep, home, aws, source):
    home.write_config({"profile console": {"login_session": LOGIN}})
    cache = aws.signin.write_cache(home.path, LOGIN, lifetime=-1)
    claims = base64.urlsafe_b64encode(
        json.dumps({"iss": "https://eu-west-2.signin.aws.amazon.com/signin"}).encode()
    )
    noted = {"signInRegion": "eu-west-2", "idToken": f"a.{claims.decode()}.b"}
    write_cache_file(
        cache, read_json(cache) | {key: it for key, it in noted.items() if key == source}
    )
    # The proxy notes the host, and goes nowhere but loopback.
    env = {"AWS_ENDPOINT_URL_SIGNIN": None, "HTTPS_PROXY": aws.proxy.url}
    credkeep.fails(
        "process", "console", env=env | ({source: "eu-west-2"} if source.isupper() else {})
    )
    assert [call.parameters["host"].split(".")[0] for call in aws.proxy.calls()] == ["eu-west-2"]


@pytest.mark.parametrize(
    "headers", [("default", "profile default"), ("profile default", "default")]
)
def test_the_later_default_wins_as_in_botocore_with_a_warning(credkeep, home, aws, headers):
    home.write_config(
        {header: aws.iam.add_user(name).profile for header, name in zip(headers, "ab", strict=True)}
    )
    assert caller_identity(home, "boto3", "default") == caller_identity(home, "boto3")
    for command in ["env"], ["exec", "--", "true"]:
        assert "this earlier one is ignored (~/.aws/config:1)" in credkeep.run(*command).stderr


def test_the_hint_for_a_session_with_a_space_works(credkeep, home):
    profiles = {
        "profile dev": sso_profile("Dev", session="Big Shop"),
        "profile x": made_up_keys("X"),
    }
    home.write_config({"sso-session Big Shop": PORTAL} | profiles)
    assert '[sso-session "Big Shop"]' in problems(credkeep)["profile:dev"]
    home.write_config({'sso-session "Big Shop"': PORTAL} | profiles)
    assert problems(credkeep)["profile:dev"] is None
