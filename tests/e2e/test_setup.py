"""`setup` from a start URL, and the login of the morning after."""

import re
from contextlib import closing
from urllib.parse import urlsplit

import pytest

from fakes.portal import START_URL
from fakes.server import Reply, Server
from fakes.tls import Authority
from harness.manual import PAGES
from harness.paths import BINARY
from harness.sign_in import SESSION, Browser, exit_code, finish, legacy_profile, sso_profile
from harness.waiting import eventually

PAY, LAB = "111111111111", "222222222222"
# The portal's own page is not one of the fakes, so no request for it may leave.
NO_WAY_OUT = {"HTTPS_PROXY": "http://127.0.0.1:9", "NO_PROXY": "127.0.0.1", "SHELL": "/bin/bash"}


@pytest.fixture
def browser(home, aws):
    aws.portal.assign("Admin", "ReadOnly", account=PAY, name="payments-prod")
    aws.portal.assign("Admin", account=LAB, name="lab")
    home.env |= NO_WAY_OUT
    return Browser(home)


def names(credkeep):
    return [row["id"].removeprefix("profile:") for row in credkeep.json("list", "--json")]


def test_from_an_empty_home_to_a_guarded_switch(credkeep, home, browser):
    terminal = credkeep.on_terminal("setup", START_URL)
    terminal.expect("The portal's region: ")
    terminal.sendline("virginia")
    terminal.expect("The portal's region: ")
    terminal.sendline("us-east-1")
    browser.approve()
    for question, answer in [
        ("mostly work in", "eu-west-1"),
        ("in red", ""),
        ("bashrc", ""),
        ("log in", ""),
    ]:
        terminal.expect(question)
        terminal.sendline(answer)
    terminal.expect("credkeep switch")
    assert exit_code(terminal) == 0

    rows = credkeep.json("list", "--json")
    assert (rows[0]["account_name"], rows[0]["region"]) == ("lab", "eu-west-1")
    shell = credkeep.program_on_terminal("bash", "--noprofile", "--rcfile", ".bashrc")
    shell.sendline("credkeep switch prod read")
    shell.expect(r"Switch to payments-prod-ReadOnly\? \[y/N\]")
    shell.sendline("y")
    shell.expect("now has payments-prod-ReadOnly in eu-west-1")


def test_the_start_page_tells_the_portals_region(credkeep, home, aws, browser, folder):
    def start_page(request):
        page = b'<html><head><meta name="region" content="eu-west-2"/></head></html>'
        return Reply(200, page) if request.target == "/start/" else Reply(302)

    host = "acme.awsapps.com"
    authority = Authority(folder, host)
    page = home.cleanup.enter_context(closing(Server(start_page, authority.context)))
    aws.proxy.stand_in = host, urlsplit(page.url).port
    home.env |= {"HTTPS_PROXY": aws.proxy.url, "AWS_CA_BUNDLE": authority.bundle}

    setup = home.start([BINARY, "setup", host, "--yes"])
    browser.approve()
    assert finish(setup) == 0, setup.output
    assert "sso_region = eu-west-2" in home.config.read_text()


def test_login_and_logout_need_no_name_where_there_is_no_choice(credkeep, home, aws, browser):
    home.write_config(SESSION | {"profile dev": sso_profile("Admin", LAB)})
    browser.log_in()
    assert "signed out of corp" in credkeep.run("logout").stdout

    other = {"sso-session other": SESSION["sso-session corp"]}
    other["profile two"] = sso_profile("Admin", LAB) | {"sso_session": "other"}
    home.write_config(SESSION | {"profile dev": sso_profile("Admin", LAB)} | other)
    for name in "corp", "other":
        aws.portal.write_cache(home.path, name)
    assert credkeep.run("login").stdout == "no sign-in is due\n"


def test_open_login_works_for_a_program_on_a_terminal(credkeep, home, browser):
    home.write_config(SESSION | {"profile dev": sso_profile("Admin", LAB)})
    home.write_settings("open_login = true")
    assert exit_code(credkeep.on_terminal("process", "dev")) == 1
    browser.approve()
    eventually(lambda: credkeep.run("process", "dev", check=False).returncode == 0)


def test_it_takes_both_regions_from_the_profiles_that_are_there(credkeep, home, browser):
    home.write_config({"default": {"region": "eu-west-1"}, "profile old": legacy_profile("Admin")})
    setup = home.start([BINARY, "setup", "--yes"])
    browser.approve()
    assert finish(setup) == 0, setup.output
    assert credkeep.json("list", "lab", "--json")[0]["region"] == "eu-west-1"


def test_doctors_remedy_for_a_profile_named_by_its_account_can_be_run(credkeep, home, browser):
    home.write_config(SESSION | {f"profile {LAB}_Admin": sso_profile("Admin", LAB)})
    assert "run `credkeep login`" in credkeep.run("doctor", check=False).stdout
    browser.log_in()
    credkeep.run("process", f"{LAB}_Admin")


def test_yes_asks_nothing_prints_what_the_readme_shows_and_a_second_run_catches_up(
    credkeep, home, aws, browser
):
    options = ["--sso-region", "us-east-1", "--region", "eu-west-1", "--yes"]
    setup = home.start([BINARY, "setup", START_URL, *options])
    browser.approve()
    assert finish(setup) == 0, setup.output
    assert not (home.path / ".bashrc").exists()
    for line in re.findall(r"(?m)^(?:signed in|profiles added).*", PAGES["README"].text):
        assert line.replace("acme", "portal") in setup.output

    aws.portal.roles[PAY].remove("Admin")
    aws.portal.assign("Billing", account=LAB, name="lab")
    credkeep.run("setup", "--yes")
    assert names(credkeep) == ["lab-Admin", "lab-Billing", "payments-prod-ReadOnly"]
    assert {row["region"] for row in credkeep.json("list", "--json")} == {"eu-west-1"}
    assert home.config.read_text().count("[sso-session") == 1


def test_it_waits_out_a_portal_that_throttles(credkeep, home, aws, browser):
    home.write_config(SESSION)
    aws.portal.write_cache(home.path, "corp")
    fault = aws.sso.inject("throttle", "ListAccountRoles", times=12)
    credkeep.run("setup", "--yes")
    assert len(names(credkeep)) == 3 and fault.hits == 12


def test_doctor_sees_an_expired_sign_in_with_no_daemon(credkeep, home, aws, browser, clock):
    home.write_config(SESSION | {"profile lab": sso_profile("Admin", LAB)})
    aws.portal.write_cache(home.path, "corp")
    assert "a login is due" not in credkeep.run("doctor", check=False).stdout
    clock.advance(100 * 86_400)
    assert "a login is due" in credkeep.run("doctor", check=False).stdout
    assert credkeep.status() is None


def test_nothing_is_written_before_the_sign_in_has_worked(credkeep, home, browser):
    assert "--sso-region" in credkeep.fails("setup", START_URL)
    terminal = credkeep.on_terminal("setup", START_URL, "--sso-region", "us-east-1")
    browser.next_tab()
    terminal.sendintr()
    assert exit_code(terminal) != 0
    assert not home.config.exists()


def test_a_bare_login_signs_in_to_what_is_due_and_doctor_sees_it_first(credkeep, home, browser):
    home.write_config(SESSION | {"profile lab": sso_profile("Admin", LAB)})
    assert "a login is due" in credkeep.run("doctor", check=False).stdout
    assert credkeep.status() is None
    browser.log_in()
    credkeep.run("process", "lab")


def test_open_login_opens_one_tab_however_many_programs_ask(credkeep, home, browser):
    profiles = {f"profile {role}": sso_profile(role, PAY) for role in ("Admin", "ReadOnly")}
    home.write_config(SESSION | profiles)
    home.write_settings({"settings": {"open_login": "true"}})
    endpoints = [credkeep.granted(name) for name in ("Admin", "ReadOnly")]
    assert browser.tabs == []
    assert {endpoint.get().status for endpoint in endpoints * 3} == {400}
    browser.approve()
    eventually(lambda: all(endpoint.get().status == 200 for endpoint in endpoints))
    assert len(browser.tabs) == 1
