"""UseOAuth: against oidc-provider, and against a fake for what a real server will not do."""

from urllib.parse import quote, urlsplit

import pytest

from harness.connections import ID, oauth_fields
from harness.oidc_provider import start_oidc_provider
from harness.waiting import eventually

AWKWARD = r"""#a+b c%41:d&e=f\n;g ; h # "i" 'j' /k\ """.rstrip()


@pytest.fixture
def connect(home, aws):
    role = aws.iam.add_role("billing")

    def connect(**changes):
        home.write_settings({"connection billing": oauth_fields(aws, role) | changes})

    return connect


def test_a_real_server_takes_a_secret_that_needs_encoding(home, credkeep, aws):
    client = "my:client 1"
    good = oauth_fields(aws, aws.iam.add_role("billing")) | {
        "OAuthUrl": start_oidc_provider(home, client, AWKWARD),
        "OAuthClientId": client,
        "OAuthClientSecret": AWKWARD,
        "OAuthScope": "aws",
    }
    home.write_settings(
        {
            "connection billing": good,
            "connection secret": good | {"OAuthClientSecret": "not-the-secret"},
            "connection grant": good | {"OAuthGrantType": "password"},
        }
    )

    token, role = aws.whose(credkeep.fetch(ID)["AccessKeyId"])
    assert role == "billing"
    assert len(token) > 20

    error = credkeep.fails("env", "connection:secret")
    assert "invalid_client" in error
    assert "not-the-secret" not in error
    assert "unsupported_grant_type" in credkeep.fails("env", "connection:grant")
    assert len(aws.sts.calls()) == 1
    assert not any(secret in credkeep.log() for secret in (token, AWKWARD, "not-the-secret"))


def test_the_client_is_named_in_the_header_and_never_in_the_body(credkeep, aws, connect):
    connect()
    whose = aws.whose(credkeep.fetch(ID)["AccessKeyId"])
    [call] = aws.oauth.calls()
    assert whose == [*aws.oauth.tokens, "billing"]
    assert call.parameters == {"grant_type": "client_credentials"}
    assert call.request.target == "/token"
    assert call.headers["content-type"] == "application/x-www-form-urlencoded"


def test_the_grant_type_and_scope_are_sent(credkeep, aws, connect):
    aws.oauth.grant_type = "urn:example:grant"
    connect(OAuthGrantType="urn:example:grant", OAuthScope="api://aws/.default a&b")
    credkeep.fetch(ID)
    [call] = aws.oauth.calls()
    assert call.parameters == {"grant_type": "urn:example:grant", "scope": "api://aws/.default a&b"}


def test_the_settings_file_keeps_every_character_of_a_secret(home, credkeep, aws):
    secrets = [AWKWARD, '"quoted"', "'quoted'", ";a", "a==", "a\\", r"\\\t\x41", "[a]", "pä߷"]
    fields = oauth_fields(aws, aws.iam.add_role("billing"))
    home.write_settings(
        {
            f"connection c{number}": fields | {"OAuthClientSecret": secret}
            for number, secret in enumerate(secrets)
        }
    )
    for number, secret in enumerate(secrets):
        aws.oauth.client_secret = secret
        credkeep.run("process", f"connection:c{number}")
    assert len(aws.oauth.tokens) == len(secrets)


def test_a_secret_file_loses_only_its_final_newline(home, credkeep, aws, connect):
    aws.oauth.client_secret = " two\nlines "
    home.write("secret", b" two\nlines \n")
    connect(OAuthClientSecret="file:~/secret")
    credkeep.fetch(ID)


def test_a_mended_secret_file_ends_a_refusal(home, credkeep, aws, connect):
    home.write("secret", aws.oauth.client_secret)
    connect(OAuthClientSecret="file:~/secret")
    endpoint = credkeep.endpoint(ID)

    home.replace("secret", "wrong")
    eventually(lambda: "invalid_client" in endpoint.get().text)
    calls = len(aws.oauth.calls())
    assert [endpoint.get().status for _ in range(3)] == [400] * 3
    assert len(aws.oauth.calls()) == calls

    home.replace("secret", aws.oauth.client_secret)
    eventually(lambda: endpoint.get().status == 200)


def test_a_renewal_gets_a_new_token(credkeep, aws, clock, connect):
    connect()
    endpoint = credkeep.endpoint(ID)
    first = endpoint.key_id()
    clock.advance(50 * 60)
    eventually(lambda: endpoint.key_id() != first)
    assert aws.whose(endpoint.key_id()) == [aws.oauth.tokens[1], "billing"]


def test_an_external_id_is_warned_about_and_not_sent(credkeep, aws, connect):
    connect(ExternalId="tenant")
    assert "ExternalId is not sent" in credkeep.run("explain", ID).stderr
    [call] = aws.sts.calls("AssumeRoleWithWebIdentity")
    assert "ExternalId" not in call.parameters


@pytest.mark.parametrize(
    ("url", "expected"),
    [
        ("http://0.0.0.0:{port}/token", "must be https"),
        ("ftp://127.0.0.1:{port}/token", "must be https"),
        ("127.0.0.1:{port}/token", "not a URL"),
        ("http://client:hunter2@127.0.0.1:{port}/token", "user name"),
    ],
)
def test_a_url_that_would_expose_the_secret_is_invalid(credkeep, aws, connect, url, expected):
    connect(OAuthUrl=url.format(port=urlsplit(aws.oauth.url).port))
    [row] = credkeep.json("list", "--all", "--json")
    assert expected in row["problem"]
    assert "hunter2" not in row["problem"]


@pytest.mark.tls
@pytest.mark.parametrize("trusted", [True, False])
def test_https_checks_the_certificate(home, credkeep, aws, connect, trusted):
    connect()
    if trusted:
        home.env["AWS_CA_BUNDLE"] = str(aws.ca_bundle)
        credkeep.fetch(ID)
    else:
        assert "certificate" in credkeep.fails("env", ID)
        assert aws.oauth.calls() == []


def test_a_secret_sent_in_plain_http_passes_no_proxy(home, credkeep, aws, connect):
    connect()
    home.env["HTTP_PROXY"] = aws.proxy.url
    credkeep.fetch(ID)
    assert [call.parameters["port"] for call in aws.proxy.calls()] == [urlsplit(aws.sts.url).port]


def test_a_redirect_is_not_followed(credkeep, aws, connect):
    connect()
    aws.oauth.inject("redirect", "Token")
    assert "redirect" in credkeep.fails("env", ID)
    assert [call.action for call in aws.oauth.calls()] == ["Token"]


@pytest.mark.parametrize(
    ("fault", "expected"),
    [
        ("oversized", "larger than 1 MiB"),
        ("garbage", "no access_token"),
        ("reset", "unreachable"),
        ("5xx", "temporarily_unavailable"),
        ("throttle", "slow_down"),
        ("hang", "no answer in time"),
    ],
)
def test_a_failing_server_is_reported_and_tried_again(credkeep, aws, connect, fault, expected):
    connect()
    planted = aws.oauth.inject(fault)
    error = credkeep.fails("env", ID, timeout=60)
    assert "OAuth server" in error
    assert expected in error
    assert aws.sts.calls() == []

    planted.clear()
    credkeep.fetch(ID)


@pytest.mark.parametrize("spell", [str, lambda secret: quote(secret, safe="")], ids=["raw", "url"])
def test_an_error_that_repeats_the_secret_is_shown_without_it(credkeep, aws, connect, spell):
    aws.oauth.client_secret = "Zm9vYmFy+c2VjcmV0/YmF6=="
    connect()
    aws.oauth.inject("refuse", code=f"invalid_client {spell(aws.oauth.client_secret)}")
    error = credkeep.fails("env", ID)
    assert "invalid_client" in error
    assert "c2VjcmV0" not in error + credkeep.log()
