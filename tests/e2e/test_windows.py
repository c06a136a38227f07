"""The Windows binary, as its archive has it, under Wine."""

import json
import os
import re
import subprocess
import tempfile
from contextlib import closing
from pathlib import Path

import pexpect
import pytest

from harness import release
from harness.files import holding
from harness.needs import require
from harness.paths import ROOT
from harness.profiles import comes_to_serve, made_up_keys, role
from harness.two_roles import role_profiles, write_two_roles
from harness.waiting import eventually
from harness.wine import PROGRAM, PYTHON, WINE, Prefix, Windows, windows_path

pytestmark = [pytest.mark.slow, pytest.mark.timeout(400)]

WHO = """
    import sys, boto3
    session = boto3.Session(profile_name=(sys.argv[1:] or [None])[0])
    print(session.client("sts").get_caller_identity()["Arn"])
"""
ARGUMENTS = "import json, sys; print(json.dumps(sys.argv[1:]))"


@pytest.fixture(scope="module")
def prefix():
    require("windows")
    with tempfile.TemporaryDirectory(prefix="ck-wine-") as name, closing(Prefix(Path(name))) as it:
        yield it


@pytest.fixture
def windows(prefix, aws, clock):
    variables = aws.variables | {"CREDKEEP_TEST_CLOCK": windows_path(clock.path)}
    with closing(Windows(prefix, variables)) as windows:
        yield windows


@pytest.fixture
def alice(windows, aws):
    return write_two_roles(windows.home, aws)


def test_the_rust_tests_pass(windows):
    command = [ROOT / "packaging/cargo-for", release.WINDOWS, "test", "--lib", "--no-run"]
    built = subprocess.check_output([*command, "--message-format=json"], text=True)
    [tests] = filter(None, (json.loads(line).get("executable") for line in built.splitlines()))
    cases = os.environ.get("AWS_CONFORMANCE_DIR")
    env = {"AWS_CONFORMANCE_DIR": windows_path(Path(cases))} if cases else {}
    # Wine gives no connection's owner.
    options = ["--skip=a_connection_is_traced_to_its_process"]
    result = windows.run(
        tests, *options, *(["--include-ignored"] if cases else []), env=env, timeout=300
    )
    assert int(re.search(r"ok\. (\d+) passed", result.stdout)[1]) > 50


def test_boto3_gets_a_role_from_a_daemon_that_starts_on_demand(windows, alice, aws):
    assert "not running" in windows.fails("status")
    assert "assumed-role/dev/" in windows.python(WHO, under="dev")
    status = windows.json("status", "--json")
    assert status["started"] == "on_demand"
    assert status["config_file"].endswith(r"\.aws\config")
    assert status["log"].endswith(r"\AppData\Local\credkeep\state\daemon.log")
    assert len(aws.sts.calls("AssumeRole")) == 1


def test_generated_lines_run_a_binary_whose_path_has_a_space(windows, alice):
    assert "assumed-role/prod/" in windows.python(WHO, "prod", under="dev")
    assert windows.python(WHO, under="base", env={"AWS_REGION": "eu-west-1"}).endswith("/alice")


def test_a_running_program_follows_edits_a_restart_and_a_sleep(windows, alice, aws, clock):
    endpoint = windows.endpoint("dev")

    def is_served(name):
        return lambda: aws.whose(endpoint.key_id()) == ["alice", name]

    windows.home.replace(".aws/config", role_profiles(aws, dev="renamed"))
    eventually(is_served("renamed"))
    windows.home.write_config(role_profiles(aws, dev="in-place"))
    eventually(is_served("in-place"))
    windows.credkeep("stop")
    windows.credkeep("process", "base")
    before = endpoint.key_id()
    clock.advance(8 * 3600)
    assert endpoint.key_id() != before and is_served("in-place")()


def test_a_file_that_a_program_holds_is_read_once_it_lets_go(windows):
    windows.home.write_credentials({"plain": made_up_keys("AKIAOLD")})
    endpoint = windows.endpoint("plain")
    windows.python(
        """
        import _winapi, os, time
        path = os.path.expanduser(r"~\\.aws\\credentials")
        file = _winapi.CreateFile(path, _winapi.GENERIC_WRITE, 0, 0, _winapi.OPEN_EXISTING, 0, 0)
        lines = "[plain]", "aws_access_key_id = AKIANEW", "aws_secret_access_key = " + "s" * 40
        _winapi.WriteFile(file, os.linesep.join(lines).encode())
        time.sleep(1.5)
        """
    )
    comes_to_serve(endpoint, "AKIANEW")


def test_a_helpers_line_is_split_by_windows_rules(windows, aws):
    key = aws.iam.add_user("helped")
    script = f"""
        import json, sys
        assert sys.argv[1:] == [r"C:\\new\\table", "a b", "it's"], sys.argv
        print(json.dumps({{"Version": 1, **{key.document()}}}))
    """
    helper = windows.tool("My Tool/helper.py", script)
    line = rf"""{PYTHON} "{helper}" C:\new\table "a b" it's"""
    windows.home.write_config({"profile helped": {"credential_process": line}})
    assert windows.json("process", "helped")["AccessKeyId"] == key.id
    assert windows.python(WHO, "helped", env={"AWS_DEFAULT_REGION": "eu-west-1"}).endswith("helped")


def test_a_helper_that_times_out_ends_with_its_children(windows):
    script = """
        import subprocess, sys, time
        if len(sys.argv) == 1:
            subprocess.Popen([sys.executable, sys.argv[0], "child"])
        else:
            held = open(r"C:\\tools\\held", "w")
        time.sleep(120)
    """
    line = f"{PYTHON} {windows.tool('stuck.py', script)}"
    windows.home.write_config({"profile stuck": {"credential_process": line}})
    windows.home.write_settings("process_timeout = 10s")
    assert "10" in windows.fails("process", "stuck")
    # Windows deletes no file that is open.
    windows.python('import os; os.remove(r"C:\\tools\\held")')


def test_exec_passes_on_arguments_and_the_exit_code(windows, alice):
    words = ["a b", 'say "a"', "back\\slash\\", "", "%PATH%", "&|<>^", "é"]
    assert json.loads(windows.python(ARGUMENTS, *words, under="dev")) == words
    failing = windows.credkeep("exec", "dev", "--", PYTHON, "-c", "exit(37)", check=False)
    assert failing.returncode == 37
    assert windows.credkeep("exec", "dev", "--", "absent", check=False).returncode == 127


def test_exec_runs_a_cmd_program_by_its_bare_name(windows, alice):
    windows.tool("npm", "#!/bin/sh")
    windows.tool("npm.cmd", f"@{PYTHON} {windows.tool('arguments.py', ARGUMENTS)} %*\n")
    words = ["install", "a b", r"x & echo > C:\tools\ran"]
    assert json.loads(windows.credkeep("exec", "dev", "--", "npm", *words).stdout) == words
    assert not (windows.tools / "ran").exists()


def test_env_sets_up_cmd_and_undoes_that(windows, alice):
    who = windows.tool("who.py", WHO)
    script = f"""
        @echo off
        credkeep env dev > C:\\tools\\on.cmd
        call C:\\tools\\on.cmd
        {PYTHON} {who}
        credkeep env --unset > C:\\tools\\off.cmd
        call C:\\tools\\off.cmd
        set NO_PROXY
        if not defined AWS_CONTAINER_CREDENTIALS_FULL_URI echo done
    """
    result = windows.run("cmd", "/c", windows.tool("use.cmd", script), env={"NO_PROXY": "a&b"})
    assert "assumed-role/dev/" in result.stdout, result
    assert result.stdout.lower().split()[-2:] == ["no_proxy=a&b", "done"]
    refused = windows.fails("env", "dev", "--format=cmd", env={"NO_PROXY": "%PATH%"})
    assert "NO_PROXY" in refused and "PowerShell" in refused


def test_the_store_is_the_credential_manager(windows, aws):
    keys = {name: aws.iam.add_user(f"user{n}") for n, name in enumerate(["ci", "CI"])}
    for name, key in keys.items():
        windows.credkeep("add", "store", name, input=f"{key.id}\n{key.secret}\n")
    for name, key in keys.items():
        assert windows.json("process", f"store:{name}")["SecretAccessKey"] == key.secret
    files = list((windows.local / "credkeep").rglob("*"))
    assert files and holding(files, keys["ci"].secret) == []
    windows.credkeep("remove", "store", "ci")
    assert "does not exist" in windows.fails("process", "store:ci")


def test_an_mfa_session_serves_two_roles(windows, aws):
    alice = aws.iam.add_user("alice")
    device = aws.iam.add_mfa_device(alice)
    windows.home.write_credentials({"base": alice.profile})
    roles = {f"profile {it}": role(aws, it, mfa_serial=device.serial) for it in ("a", "b")}
    windows.home.write_config(roles)
    assert "--mfa-code" in windows.fails("process", "a")
    windows.credkeep("login", "a", "--mfa-code", device.next_code())
    assert aws.whose(windows.json("process", "b")["AccessKeyId"]) == ["alice", "mfa-session", "b"]


def test_the_service_is_a_script_that_starts_the_daemon_at_logon(windows, alice):
    windows.credkeep("service", "install")
    [script] = (windows.home.path / "AppData").rglob("credkeep.cmd")
    assert script.parent.name.lower() == "startup" and PROGRAM in script.read_text()
    windows.credkeep("stop")
    windows.run("cmd", "/c", windows_path(script))
    eventually(lambda: windows.json("status", "--json")["started"] == "service", 30)
    windows.credkeep("service", "uninstall")
    assert not script.exists()


def test_the_systems_proxy_speaks_plain_http_and_has_exceptions(windows, aws, alice):
    def put(name, value, kind="REG_SZ"):
        key = r"HKCU\Software\Microsoft\Windows\CurrentVersion\Internet Settings"
        windows.run("reg", "add", key, "/v", name, "/t", kind, "/d", value, "/f")

    address = aws.proxy.url.removeprefix("http://")
    put("ProxyServer", f"http={address};https={address}")
    put("ProxyEnable", "1", "REG_DWORD")
    try:
        windows.credkeep("process", "dev")
        assert len(aws.proxy.calls()) == 1
        put("ProxyOverride", "<local>;127.0.*")
        windows.credkeep("process", "prod")
        assert len(aws.proxy.calls()) == 1
    finally:
        put("ProxyEnable", "0", "REG_DWORD")


SAVE_SDK_STORE = """
    import ctypes, json, os, sys, uuid

    class Blob(ctypes.Structure):
        _fields_ = [("size", ctypes.c_uint32), ("data", ctypes.c_void_p)]

    def seal(text):
        plain, sealed = text.encode("utf-16-le"), Blob()
        given = Blob(len(plain), ctypes.cast(ctypes.c_char_p(plain), ctypes.c_void_p))
        protect = ctypes.windll.crypt32.CryptProtectData
        assert protect(ctypes.byref(given), None, None, None, None, 1, ctypes.byref(sealed))
        return ctypes.string_at(sealed.data, sealed.size).hex().upper()

    SEALED = "AWSAccessKey", "AWSSecretKey", "SessionToken", "ExternalId"
    records = {
        str(uuid.uuid4()): {
            field: seal(text) if field in SEALED and text != "00FF" else text
            for field, text in record.items()
        }
        for record in json.load(sys.stdin)
    }
    folder = os.path.join(os.environ["LOCALAPPDATA"], "AWSToolkit")
    os.makedirs(folder, exist_ok=True)
    with open(os.path.join(folder, "RegisteredAccounts.json"), "w") as file:
        json.dump(records, file)
"""


def sealed_keys(name, key):
    token = {"SessionToken": key.token} if key.token else {}
    return {"DisplayName": name, "AWSAccessKey": key.id, "AWSSecretKey": key.secret, **token}


def test_the_sdk_store_serves_what_dpapi_encrypted(windows, aws):
    alice, bob, carol = map(aws.iam.add_user, ["alice", "bob", "carol"])
    session = aws.keys.issue(alice.identity, 3600)
    admin = {"RoleArn": aws.iam.add_role("admin", external_id="agreed"), "ExternalId": "agreed"}
    records = [
        sealed_keys("Default", alice),
        sealed_keys("session", session),
        sealed_keys("both", bob),
        {"DisplayName": "admin", "SourceProfile": "DEFAULT", **admin},
        {"DisplayName": "damaged", "AWSAccessKey": "00FF", "AWSSecretKey": "00FF"},
        {"DisplayName": "saml", "EndpointName": "adfs", "RoleArn": admin["RoleArn"]},
    ]
    windows.python(SAVE_SDK_STORE, input=json.dumps(records))
    windows.home.write_credentials({"both": carol.profile})

    def key_of(*id):
        return windows.json("process", *id)["AccessKeyId"]

    assert [key_of(), key_of("both"), key_of("sdkstore:both")] == [alice.id, carol.id, bob.id]
    assert windows.json("process", "session")["SessionToken"] == session.token
    assert "assumed-role/admin/" in windows.python(WHO, under="admin")
    problems = {row["id"]: row["problem"] for row in windows.json("list", "--all", "--json")}
    assert "cannot be decrypted" in problems["sdkstore:damaged"]
    assert "SAML" in problems["sdkstore:saml"]

    endpoint = windows.endpoint("sdkstore:session")
    renewed = aws.keys.issue(alice.identity, 3600)
    windows.python(SAVE_SDK_STORE, input=json.dumps([sealed_keys("session", renewed)]))
    comes_to_serve(endpoint, renewed.id)


def test_the_docker_helper_is_a_batch_file(windows, alice, aws):
    windows.credkeep("docker-helper", "public.ecr.aws", r"--dir=C:\tools")
    helper = ["cmd", "/c", "docker-credential-credkeep", "get"]
    answer = windows.run(*helper, input="public.ecr.aws", env={"AWS_PROFILE": "dev"}).stdout
    assert aws.ecr.passwords[json.loads(answer)["Secret"]].caller.name == "dev"


def test_keys_in_the_encrypted_file_rotate_and_give_tokens(windows, alice, aws):
    windows.home.write_settings("store_backend = file")
    windows.credkeep("unlock", input="passphrase\r\n")
    windows.credkeep("import", "profile", "base", "--move")
    windows.credkeep("rotate", "base")
    [new] = aws.access_keys.of(alice.identity)
    assert windows.json("process", "base")["AccessKeyId"] == new.id != alice.id
    assert "k8s-aws-v1." in windows.credkeep("token", "eks", "--cluster=shop", "dev").stdout
    assert "SigninToken" in windows.credkeep("console", "dev", "--read-only", "--print").stdout
    windows.credkeep("lock")
    assert "credkeep unlock" in windows.fails("process", "dev")


def test_the_console_takes_an_mfa_code_and_ctrl_c_reaches_the_program(windows, aws):
    alice = aws.iam.add_user("alice")
    device = aws.iam.add_mfa_device(alice)
    windows.home.write_credentials({"base": alice.profile | {"mfa_serial": device.serial}})
    script = """
        import time
        try:
            print("sleeping", flush=True)
            time.sleep(60)
        except KeyboardInterrupt:
            exit(42)
    """
    arguments = [PROGRAM, "exec", "base", "--", PYTHON, windows.tool("sleeper.py", script)]
    env = windows.home.environment({"TERM": "xterm"})
    with pexpect.spawn(
        WINE[0], [*WINE[1:], *arguments], env=env, timeout=90, dimensions=(50, 200)
    ) as terminal:
        terminal.expect("mfa/alice")
        terminal.send(f"{device.next_code()}\r")
        terminal.expect("sleeping")
        terminal.sendintr()
        eventually(lambda: not terminal.isalive(), 30)
    assert terminal.exitstatus == 42
