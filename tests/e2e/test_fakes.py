"""The fakes enforce the rules that the other tests lean on, as real boto3 sees them."""

import json
from base64 import b64encode, urlsafe_b64encode
from concurrent.futures import ThreadPoolExecutor
from hashlib import sha256
from urllib.parse import parse_qsl, quote_plus, urlencode, urlsplit

import pytest
from botocore.exceptions import ClientError, ConnectionClosedError, ProxyConnectionError, SSLError
from botocore.parsers import ResponseParserError

from fakes.keys import ACCOUNT
from fakes.portal import SCOPE, START_URL
from fakes.sso_oidc import DEVICE_GRANT
from harness.clients import LONG_LIVED, LongLivedClient, caller_identity
from harness.endpoint import request
from harness.oidc_provider import start_oidc_provider
from harness.sdk import sdk_client
from harness.waiting import eventually


def refusal(call, **parameters):
    with pytest.raises(ClientError) as caught:
        call(**parameters)
    return caught.value.response["Error"]["Code"]


def keys_from(reply):
    issued = reply["Credentials"]
    return {
        "aws_access_key_id": issued["AccessKeyId"],
        "aws_secret_access_key": issued["SecretAccessKey"],
        "aws_session_token": issued["SessionToken"],
    }


def register(oidc, **parameters):
    client = oidc.register_client(clientName="test", clientType="public", **parameters)
    return {name: client[name] for name in ("clientId", "clientSecret")}


@pytest.fixture
def alice(aws):
    return aws.iam.add_user("alice")


@pytest.fixture
def sts(aws, alice):
    return sdk_client("sts", aws.sts.url, alice.profile)


@pytest.fixture
def oidc(aws):
    return sdk_client("sso-oidc", aws.oidc.url)


def test_sts_checks_secret_token_and_expiry(aws, clock, sts):
    keys = keys_from(sts.get_session_token(DurationSeconds=900))

    def ask(**changes):
        return sdk_client("sts", aws.sts.url, keys | changes).get_caller_identity()

    assert ask()["Arn"].endswith("user/alice")
    assert refusal(ask, aws_secret_access_key="wrong") == "SignatureDoesNotMatch"
    assert refusal(ask, aws_session_token="wrong") == "InvalidClientTokenId"
    clock.advance(900)
    assert refusal(ask) == "ExpiredToken"


@pytest.mark.parametrize(
    ("change", "code"),
    [
        ({"DurationSeconds": 899}, "ValidationError"),
        ({"DurationSeconds": 7201}, "ValidationError"),
        ({"RoleSessionName": "a b"}, "ValidationError"),
        ({"ExternalId": "x"}, "ValidationError"),
        ({"ExternalId": "other"}, "AccessDenied"),
        ({"RoleArn": f"arn:aws:iam::{ACCOUNT}:role/bobs"}, "AccessDenied"),
    ],
)
def test_sts_refuses_a_bad_assume_role(aws, sts, change, code):
    aws.iam.add_role("bobs", trusts=["bob"])
    arn = aws.iam.add_role("dev", max_duration=7200, external_id="ours")
    good = {"RoleArn": arn, "RoleSessionName": "me", "ExternalId": "ours", "DurationSeconds": 7200}
    sts.assume_role(**good)
    assert refusal(sts.assume_role, **good | change) == code


def test_an_mfa_code_works_once_and_its_session_is_capped(aws, alice, sts):
    device = aws.iam.add_mfa_device(alice)
    arn = aws.iam.add_role("admin", max_duration=7200, mfa_required=True, trusts=["alice"])
    role = {"RoleArn": arn, "RoleSessionName": "me"}
    mfa = {"SerialNumber": device.serial, "TokenCode": device.next_code()}
    assert refusal(sts.assume_role, **role) == "AccessDenied"
    assert refusal(sts.get_session_token, **mfa | {"TokenCode": "999999"}) == "AccessDenied"

    session = sdk_client("sts", aws.sts.url, keys_from(sts.get_session_token(**mfa)))
    assert refusal(sts.get_session_token, **mfa) == "AccessDenied"
    assert refusal(session.get_session_token) == "AccessDenied"
    assert refusal(session.assume_role, **role, DurationSeconds=3601) == "ValidationError"
    key_id = session.assume_role(**role)["Credentials"]["AccessKeyId"]
    assert aws.whose(key_id) == ["alice", "mfa-session", "admin"]


def test_web_identity_needs_a_trusted_token(aws):
    assume = sdk_client("sts", aws.sts.url).assume_role_with_web_identity
    role = {"RoleArn": aws.iam.add_role("ci", web_tokens=aws.oauth.tokens), "RoleSessionName": "me"}
    basic = b64encode(f"{aws.oauth.client_id}:{aws.oauth.client_secret}".encode()).decode()
    form = "grant_type=client_credentials"
    assert request(aws.oauth.token_url, {}, "POST", form).status == 401
    reply = request(aws.oauth.token_url, {"Authorization": f"Basic {basic}"}, "POST", form)
    token = reply.json()["access_token"]

    assert refusal(assume, **role, WebIdentityToken="other") == "InvalidIdentityToken"
    key_id = assume(**role, WebIdentityToken=token)["Credentials"]["AccessKeyId"]
    assert aws.whose(key_id) == [token, "ci"]


def test_the_device_flow_slows_eager_polling(clock, oidc):
    client = register(oidc)
    device = oidc.start_device_authorization(**client, startUrl=START_URL)
    poll = client | {"grantType": DEVICE_GRANT, "deviceCode": device["deviceCode"]}
    assert refusal(oidc.create_token, **poll) == "AuthorizationPendingException"
    assert refusal(oidc.create_token, **poll) == "SlowDownException"
    request(device["verificationUriComplete"])
    clock.advance(6)
    assert "refreshToken" not in oidc.create_token(**poll)


def test_pkce_checks_the_verifier_and_refresh_tokens_rotate(aws, oidc):
    client = register(
        oidc,
        scopes=[SCOPE],
        grantTypes=["authorization_code", "refresh_token"],
        issuerUrl=START_URL,
        redirectUris=["http://127.0.0.1/oauth/callback"],
    )
    verifier, redirect = "v" * 43, "http://127.0.0.1:1234/oauth/callback"
    query = {
        "response_type": "code",
        "client_id": client["clientId"],
        "redirect_uri": redirect,
        "state": "state",
        "scopes": SCOPE,
        "code_challenge_method": "S256",
        "code_challenge": urlsafe_b64encode(sha256(verifier.encode()).digest()).rstrip(b"="),
    }

    def log_in(**proof):
        location = request(f"{aws.oidc.url}/authorize?{urlencode(query)}").headers["Location"]
        code = dict(parse_qsl(urlsplit(location).query))["code"]
        grant = {"grantType": "authorization_code", "code": code, "redirectUri": redirect}
        return oidc.create_token(**client, **grant, **proof)

    def refresh(tokens):
        token = tokens["refreshToken"]
        return oidc.create_token(**client, grantType="refresh_token", refreshToken=token)

    assert refusal(log_in, codeVerifier="w" * 43) == "InvalidGrantException"
    first = log_in(codeVerifier=verifier)
    second = refresh(first)
    assert refusal(refresh, tokens=first) == "InvalidGrantException"
    aws.portal.end_sessions()
    assert refusal(refresh, tokens=second) == "InvalidGrantException"


@pytest.mark.parametrize("ending", ["logout", "revocation", "expiry"])
def test_the_portal_pages_its_lists_while_the_token_lasts(aws, clock, home, ending):
    aws.portal.assign("a", "b", "c")
    token = json.loads(aws.portal.write_cache(home.path, "work").read_text())["accessToken"]
    sso = sdk_client("sso", aws.sso.url)
    pages = sso.get_paginator("list_account_roles").paginate(accessToken=token, accountId=ACCOUNT)
    assert [len(page["roleList"]) for page in pages] == [2, 1]
    assert sso.list_accounts(accessToken=token)["accountList"][0]["accountId"] == ACCOUNT
    {
        "logout": lambda: sso.logout(accessToken=token),
        "revocation": lambda: aws.portal.revoke_access_token(token),
        "expiry": lambda: clock.advance(3600),
    }[ending]()
    assert refusal(sso.list_accounts, accessToken=token) == "UnauthorizedException"


def test_boto3_refreshes_the_sso_cache_by_the_test_clock(aws, clock, home):
    aws.portal.assign("dev")
    aws.portal.write_cache(home.path, "work")
    home.write_config(
        {
            "default": {"sso_session": "work", "sso_account_id": ACCOUNT, "sso_role_name": "dev"},
            "sso-session work": {"sso_start_url": START_URL, "sso_region": "us-east-1"},
        }
    )
    client = LongLivedClient(home, "boto3")
    client.call()
    clock.advance(7200)
    client.call()
    assert len(aws.oidc.calls("CreateToken", grantType="refresh_token")) == 1
    assert aws.whose(aws.sts.calls()[-1].access_key_id) == ["sso-user", "dev"]


def test_sign_in_refreshes_only_for_the_holder_of_the_key(aws, home):
    arn = f"arn:aws:iam::{ACCOUNT}:user/alice"
    home.write_config({"default": {"login_session": arn, "region": "us-east-1"}})
    other_key = json.loads(aws.signin.write_cache(home.path, arn).read_text())["dpopKey"]
    cache = aws.signin.write_cache(home.path, arn, lifetime=-1)
    genuine = json.loads(cache.read_text())

    cache.write_text(json.dumps(genuine | {"dpopKey": other_key}))
    assert "DPoP" in LongLivedClient(home, "boto3").attempt()["Error"]
    cache.write_text(json.dumps(genuine))
    assert caller_identity(home, "boto3")["Arn"] == arn
    assert json.loads(cache.read_text())["refreshToken"] != genuine["refreshToken"]


def test_boto3_finds_the_instance_role(aws, home):
    assert request(f"{aws.imds.url}/latest/meta-data/placement/region").status == 401
    identity = caller_identity(home, "boto3", env={"AWS_EC2_METADATA_DISABLED": None})
    assert "/instance/" in identity["Arn"]


@pytest.mark.parametrize("client", ["boto3", "cli", "js", "go"])
def test_each_client_finds_the_container_role(aws, home, client):
    assert "/task/" in caller_identity(home, client, env=aws.container.variables)["Arn"]


@pytest.mark.parametrize("name", LONG_LIVED)
def test_a_long_lived_client_keeps_its_credentials(aws, home, name):
    client = LongLivedClient(home, name, env=aws.container.variables)
    assert client.call() == client.call()
    assert len(aws.container.calls()) == 1


@pytest.mark.parametrize(
    ("kind", "error", "text"),
    [
        ("throttle", ClientError, "Throttling"),
        ("5xx", ClientError, "ServiceUnavailable"),
        ("refuse", ClientError, "AccessDenied"),
        ("reset", ConnectionClosedError, "closed"),
        ("garbage", ResponseParserError, "invalid XML"),
    ],
)
def test_a_fault_hits_only_its_action_and_passes(aws, sts, kind, error, text):
    aws.sts.inject(kind, "GetSessionToken", times=1)
    sts.get_caller_identity()
    with pytest.raises(error, match=text):
        sts.get_session_token()
    sts.get_session_token()


def test_faults_that_spoil_a_reply(aws, clock, sts):
    aws.sts.inject("expired", times=1)
    assert sts.get_session_token()["Credentials"]["Expiration"].timestamp() < clock.now()
    aws.sts.inject("redirect", times=1)
    assert request(aws.sts.url).status == 307
    aws.sts.inject("oversized", times=1)
    assert len(request(aws.sts.url).text) == 64 * 2**20


def test_500_calls_hang_until_released(aws):
    gate = aws.container.inject("hang")
    url, token = aws.container.variables.values()
    with ThreadPoolExecutor(500) as pool:
        replies = [pool.submit(request, url, {"Authorization": token}) for _ in range(500)]
        eventually(lambda: aws.container.peak_concurrency == 500, timeout=25)
        gate.release()
    assert {reply.result().status for reply in replies} == {200}


@pytest.mark.tls
def test_tls_needs_the_generated_authority(aws, alice, sts):
    with pytest.raises(SSLError):
        sts.get_caller_identity()
    options = {"verify": str(aws.ca_bundle), "proxies": {"https": aws.proxy.url}}
    sdk_client("sts", aws.sts.url, alice.profile, **options).get_caller_identity()
    assert [call.action for call in aws.proxy.calls()] == ["CONNECT"]
    aws.proxy.inject("refuse")
    with pytest.raises(ProxyConnectionError):
        sdk_client("sts", aws.sts.url, alice.profile, **options).get_caller_identity()


def test_the_proxy_forwards_a_signed_call(aws, alice):
    sts = sdk_client("sts", aws.sts.url, alice.profile, proxies={"http": aws.proxy.url})
    assert sts.get_caller_identity()["Arn"] == sts.get_caller_identity()["Arn"]
    assert len(aws.proxy.calls("POST")) == 2
    assert {(call.caller.name, call.region) for call in aws.sts.calls()} == {("alice", "us-east-1")}


def test_moto_checks_signatures(home, moto):
    keys = moto.add_user("alice")
    role = {"role_arn": moto.add_role("dev"), "source_profile": "base"}
    home.write_config({"default": role, "profile base": keys})
    assert "assumed-role/dev/" in caller_identity(home, "boto3")["Arn"]
    wrong = sdk_client("sts", moto.url, keys | {"aws_secret_access_key": "wrong"})
    assume = {"RoleArn": role["role_arn"], "RoleSessionName": "me"}
    assert refusal(wrong.assume_role, **assume) == "SignatureDoesNotMatch"


def test_oidc_provider_checks_the_secret(home):
    url = start_oidc_provider(home, "client", "a+b:c%d")

    def status(secret):
        basic = b64encode(f"client:{quote_plus(secret)}".encode()).decode()
        form = "application/x-www-form-urlencoded"
        headers = {"Authorization": f"Basic {basic}", "Content-Type": form}
        return request(url, headers, "POST", "grant_type=client_credentials&scope=aws").status

    assert (status("a+b:c%d"), status("wrong")) == (200, 401)
