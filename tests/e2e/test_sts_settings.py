"""Where and how STS is called: region, endpoint, proxy and CA bundle."""

from contextlib import closing
from pathlib import Path
from urllib.parse import urlsplit

import pytest

from fakes.sts import Sts
from fakes.tls import Authority
from harness.profiles import role


@pytest.fixture(autouse=True)
def base(home, aws):
    home.write_credentials({"base": aws.iam.add_user("alice").profile})


@pytest.fixture
def dev(home, aws):
    return lambda **settings: home.write_config({"profile dev": role(aws, "dev", **settings)})


def test_every_hop_is_called_in_the_region_of_the_id(credkeep, home, aws):
    home.write_config(
        {
            "profile hub": role(aws, "hub", region="us-west-2"),
            "profile dev": role(aws, "dev", "hub", region="eu-north-1"),
        }
    )
    credkeep.fetch("dev")
    assert [call.region for call in aws.sts.calls()] == ["eu-north-1", "eu-north-1"]


def test_without_a_region_the_partition_of_the_role_decides(credkeep, home, aws):
    defaults = {"aws": "us-east-1", "aws-cn": "cn-", "aws-us-gov": "us-gov-", "aws-eusc": "eusc-"}
    arns = {name: aws.iam.add_role("r", partition=name) for name in defaults}
    home.write_config(
        {f"profile {n}": {"role_arn": arn, "source_profile": "base"} for n, arn in arns.items()}
    )
    for name, region in defaults.items():
        credkeep.run("process", name)
        [call] = aws.sts.calls(RoleArn=arns[name])
        assert call.region.startswith(region)


def test_a_region_where_sts_is_off_is_named_with_the_way_out(credkeep, aws, dev):
    aws.sts.disabled_regions.add("me-south-1")
    dev(region="me-south-1")
    error = credkeep.fails("env", "dev")
    assert "RegionDisabledException" in error and "another region" in error


@pytest.mark.parametrize("winner", range(4), ids=["service", "general", "services", "profile"])
def test_the_endpoint_settings_count_in_the_clis_order(credkeep, home, aws, winner):
    with closing(Sts(aws.keys, aws.iam)) as chosen:
        urls = [None] * winner + [chosen.url] + [aws.sts.url] * (3 - winner)
        home.env |= {"AWS_ENDPOINT_URL_STS": urls[0], "AWS_ENDPOINT_URL": urls[1]}
        home.env["HTTPS_PROXY"] = aws.proxy.url
        home.write_config(
            {
                "profile dev": role(aws, "dev", services="local", endpoint_url=urls[3]),
                "services local": {"sts": f"\n  endpoint_url = {urls[2]}"} if urls[2] else {},
            }
        )
        assert chosen.url in credkeep.run("explain", "dev").stdout
        credkeep.fetch("dev")
        assert (len(chosen.calls()), len(aws.sts.calls())) == (1, 0)


@pytest.mark.parametrize("flag", ["use_fips_endpoint", "use_dualstack_endpoint"])
def test_a_host_flag_yields_to_an_endpoint_url_and_reaches_the_program(credkeep, aws, dev, flag):
    dev(**{flag: "true"})
    variables = credkeep.variables("dev")
    assert len(aws.sts.calls()) == 1
    assert f"{flag} = true" in Path(variables["AWS_CONFIG_FILE"]).read_text()


@pytest.mark.parametrize("place", ["profile", "variable"])
@pytest.mark.parametrize(
    ("flag", "shown"), [("use_fips_endpoint", "FIPS"), ("use_dualstack_endpoint", "dual-stack")]
)
def test_explain_shows_a_host_flag_that_counts(credkeep, home, aws, dev, flag, shown, place):
    """No daemon runs and nothing is resolved, since these flags pick among AWS's own hosts."""
    home.env |= {"AWS_ENDPOINT_URL_STS": None, "HTTPS_PROXY": aws.proxy.url}
    dev()
    assert shown not in credkeep.run("explain", "dev").stdout
    dev(**{flag: str(place == "profile")})
    variables = {f"AWS_{flag.upper()}": "true"} if place == "variable" else {}
    assert shown in credkeep.run("explain", "dev", env=variables).stdout


def test_explain_shows_that_configured_endpoints_are_ignored(credkeep, aws, dev):
    dev(ignore_configured_endpoint_urls="true")
    explained = credkeep.run("explain", "dev", env={"HTTPS_PROXY": aws.proxy.url}).stdout
    assert "STS in us-east-1" in explained and aws.sts.url not in explained


def test_an_endpoint_that_is_no_url_is_blamed(credkeep, aws, dev):
    dev()
    without_scheme = {"AWS_ENDPOINT_URL_STS": urlsplit(aws.sts.url).netloc}
    assert "endpoint" in credkeep.fails("env", "dev", env=without_scheme).splitlines()[0]


def test_plain_http_goes_through_the_proxy_with_its_password(credkeep, aws, dev):
    dev()
    credkeep.fetch("dev", env={"http_proxy": aws.proxy.url.replace("//", "//me:pw@")})
    [call] = aws.proxy.calls("POST")
    assert call.headers["proxy-authorization"] == "Basic bWU6cHc="


@pytest.mark.tls
@pytest.mark.parametrize("variable", ["HTTPS_PROXY", "https_proxy"])
def test_https_is_tunnelled_through_the_proxy(credkeep, aws, dev, variable):
    dev(ca_bundle=aws.ca_bundle)
    credkeep.fetch("dev", env={variable: aws.proxy.url})
    [call] = aws.proxy.calls("CONNECT")
    assert call.parameters["port"] == urlsplit(aws.sts.url).port


def test_no_proxy_is_honoured(credkeep, aws, dev):
    dev()
    credkeep.fetch("dev", env={"HTTP_PROXY": aws.proxy.url, "NO_PROXY": "127.0.0.1"})
    assert not aws.proxy.calls()


@pytest.mark.tls
def test_a_proxy_that_refuses_is_blamed_and_not_bypassed(credkeep, aws, dev):
    dev(ca_bundle=aws.ca_bundle)
    aws.proxy.inject("refuse")
    proxy = {"HTTPS_PROXY": aws.proxy.url.replace("//", "//me:hush-hush@")}
    error = credkeep.fails("env", "dev", env=proxy)
    assert "proxy" in error and "hush-hush" not in error + credkeep.log()
    assert not aws.sts.calls()


@pytest.mark.parametrize("source", ["Ec2InstanceMetadata", "EcsContainer"])
def test_metadata_requests_never_pass_the_proxy(credkeep, home, aws, dev, source):
    home.env |= aws.container.variables | {"AWS_EC2_METADATA_DISABLED": None}
    dev(source=None, credential_source=source)
    credkeep.fetch("dev", env={"HTTP_PROXY": aws.proxy.url})
    assert [call.parameters["port"] for call in aws.proxy.calls()] == [urlsplit(aws.sts.url).port]


@pytest.mark.tls
def test_an_unknown_authority_is_refused_until_the_bundle_names_it(credkeep, aws, dev):
    dev()
    assert "AWS_CA_BUNDLE" in credkeep.fails("env", "dev")
    assert not aws.sts.calls()
    dev(ca_bundle=aws.ca_bundle)
    assert aws.whose(credkeep.fetch("dev")["AccessKeyId"]) == ["alice", "dev"]


@pytest.mark.tls
def test_the_bundle_variable_beats_the_profile(credkeep, home, aws, dev):
    dev(ca_bundle=Authority(home.path).bundle)
    assert credkeep.fetch("dev", env={"AWS_CA_BUNDLE": aws.ca_bundle})["Token"]


@pytest.mark.tls
def test_a_bad_bundle_is_named_and_read_again_once_mended(credkeep, home, aws, dev):
    dev(ca_bundle="~/bundle.pem")
    assert "bundle.pem" in credkeep.fails("env", "dev")
    home.write("bundle.pem", Authority(home.path).bundle.read_bytes())
    assert "certificate" in credkeep.fails("env", "dev")
    home.replace("bundle.pem", aws.ca_bundle.read_bytes())
    assert credkeep.fetch("dev")["Token"]
