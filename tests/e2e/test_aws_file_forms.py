"""Where the AWS files are, and the forms that people and editors give them."""

import codecs
import json
import os
import shlex

import pytest

from harness.profiles import made_up_keys, problems

PLAIN = "[profile dév]\naws_access_key_id = AKIAX\naws_secret_access_key = s/e+c=\n"
FORMS = {
    "utf-8 bom": PLAIN.encode("utf-8-sig"),
    "utf-16 le": codecs.BOM_UTF16_LE + PLAIN.replace("\n", "\r\n").encode("utf-16-le"),
    "utf-16 be": codecs.BOM_UTF16_BE + PLAIN.encode("utf-16-be"),
    "legacy code page": f"# café\n{PLAIN}".encode("cp1252"),
    "crlf": PLAIN.replace("\n", "\r\n"),
    "cr": PLAIN.replace("\n", "\r"),
    "no final newline": PLAIN.rstrip(),
    "non-breaking spaces": PLAIN.replace(" ", "\xa0"),
    "tabs": PLAIN.replace(" ", "\t"),
    "no spaces": PLAIN.replace(" = ", "="),
    "indented keys": PLAIN.replace("aws_", "    aws_"),
    "one indented key": PLAIN.replace("aws_secret", "  aws_secret"),
    "colons": PLAIN.replace(" = ", ": "),
    "upper-case keys": PLAIN.replace("aws_access_key_id", "AWS_Access_Key_ID"),
    "quoted name": PLAIN.replace("dév", '"dév"'),
    "spaced header": PLAIN.replace("[profile dév]", "[ profile   dév ]"),
    "quoted values": PLAIN.replace("AKIAX", '"AKIAX"').replace("s/e+c=", "'s/e+c='"),
    "comments": "; top\n" + PLAIN.replace("]", "] # a").replace("AKIAX", "AKIAX ; b\n  # c"),
    "sub-properties": PLAIN + "s3 =\n  aws_access_key_id = NESTED\n  addressing_style = path\n",
    "foreign sections": f"[plugins]\nx = y\n{PLAIN}[preview]\naws_access_key_id = OTHER\n",
}


def test_every_form_gives_the_same_keys(credkeep, home):
    for number, (form, content) in enumerate(FORMS.items()):
        home.write_config({f"profile between{number}": made_up_keys("OTHER")})
        assert "does not exist" in credkeep.fails("process", "dév")
        home.write_config(content if isinstance(content, bytes) else content.encode())
        result = credkeep.run("process", "dév", check=False)
        assert result.returncode == 0, f"{form}: {result.stderr}"
        served = json.loads(result.stdout)
        assert (served["AccessKeyId"], served["SecretAccessKey"]) == ("AKIAX", "s/e+c="), form


def test_the_last_of_repeated_sections_and_keys_wins_with_a_warning(credkeep, home):
    home.write_credentials("""
        [dev]
        aws_access_key_id = FIRST
        aws_secret_access_key = hush-hush
        [dev]
        aws_access_key_id = LAST
    """)
    assert credkeep.fetch("dev")["AccessKeyId"] == "LAST"
    warnings = credkeep.run("list").stderr
    assert "credentials:4" in warnings and "credentials:5" in warnings and "repeated" in warnings


def test_a_comment_mark_counts_only_after_a_space_and_outside_a_commands_quotes(credkeep, home):
    output = json.dumps({"Version": 1, "AccessKeyId": "a ; b # c", "SecretAccessKey": "s"})
    home.write_config(f"""
        [profile tool]
        credential_process = echo {shlex.quote(output)} ; a comment
        [profile keys]
        aws_access_key_id = a#b;c
        aws_secret_access_key = s
    """)
    assert credkeep.fetch("tool")["AccessKeyId"] == "a ; b # c"
    assert credkeep.fetch("keys")["AccessKeyId"] == "a#b;c"


def test_the_files_merge_by_key_and_the_credentials_file_wins(credkeep, home):
    stale = made_up_keys("CONFIG") | {"aws_session_token": "of-the-other-keys"}
    home.write_config({"profile dev": stale | {"region": "eu-west-2"}})
    home.write_credentials({"dev": made_up_keys("CREDENTIALS")})
    served = credkeep.fetch("dev")
    assert (served["AccessKeyId"], served["Token"]) == ("CREDENTIALS", "")
    assert credkeep.variables("dev")["AWS_REGION"] == "eu-west-2"


@pytest.mark.parametrize(
    ("file", "header", "id", "remedy"),
    [
        ("config", "DEFAULT", "default", "[default]"),
        ("credentials", "DEFAULT", "default", "[default]"),
        ("config", "dev", "dev", "[profile dev]"),
        ("credentials", "profile dev", "dev", "[dev]"),
        ("config", "profile a b", "a b", '[profile "a b"]'),
    ],
)
def test_a_usual_slip_in_a_header_says_what_to_write(credkeep, home, file, header, id, remedy):
    home.write(f".aws/{file}", {header: made_up_keys("AKIAX")})
    error = credkeep.fails("process", id)
    assert f"write {remedy}" in error and f"{file}:1" in error


@pytest.mark.parametrize("header", ["[prod", "prod]", "[prod] aws_access_key_id = hush-hush"])
def test_keys_under_a_broken_header_join_no_profile(credkeep, home, header):
    home.write_credentials(f"""
        [dev]
        aws_access_key_id = DEV
        aws_secret_access_key = s
        {header}
        aws_access_key_id = PROD
        aws_secret_access_key = hush-hush
        [last]
        aws_access_key_id = LAST
        aws_secret_access_key = s
    """)
    assert credkeep.fetch("dev")["AccessKeyId"] == "DEV"
    assert credkeep.fetch("last")["AccessKeyId"] == "LAST"
    error = credkeep.fails("env", "prod")
    assert "credentials:4" in error
    assert "hush-hush" not in error + credkeep.log()


def test_a_trailing_backslash_does_not_swallow_the_next_line(credkeep, home):
    home.write_config(PLAIN.replace("]\n", "]\nnote = C:\\keys\\\n"))
    assert credkeep.fetch("dév")["AccessKeyId"] == "AKIAX"


def test_the_variables_name_the_files_in_any_form_of_path(credkeep, home):
    home.write_credentials({"usual": made_up_keys("USUAL")})
    home.write("work/conf", {"profile a": made_up_keys("A")})
    home.write("work/keys", {"b": made_up_keys("B")})
    home.env |= {"AWS_CONFIG_FILE": "~/work/conf", "AWS_SHARED_CREDENTIALS_FILE": "work/keys"}
    assert credkeep.fetch("a")["AccessKeyId"] == "A"
    assert credkeep.fetch("b")["AccessKeyId"] == "B"
    assert set(problems(credkeep)) == {"profile:a", "profile:b"}


def test_dev_null_is_an_empty_file(credkeep, home):
    home.write_credentials({"dev": made_up_keys("AKIAX")})
    home.env["AWS_CONFIG_FILE"] = os.devnull
    assert credkeep.fetch("dev")["AccessKeyId"] == "AKIAX"
    assert credkeep.status()["problems"] == []


def test_a_file_may_have_16_mebibytes_and_no_more(credkeep, home):
    full = f"{PLAIN}#".encode().ljust(16 << 20, b"x")
    home.write_config(full + b"x")
    assert "16 MiB" in credkeep.fails("process", "dév")
    home.write_config(full)
    assert credkeep.json("process", "dév")["AccessKeyId"] == "AKIAX"


def test_a_file_with_secrets_that_others_can_read_is_warned_of(credkeep, home):
    home.path.chmod(0o755)
    home.write_credentials({"dev": made_up_keys("AKIAX")}).chmod(0o644)
    home.write_config({"profile dev": {"region": "eu-west-1"}}).chmod(0o644)
    home.config.parent.chmod(0o755)
    credkeep.fetch("dev")
    [warning] = credkeep.status()["problems"]
    assert f"chmod 600 {home.credentials}" in warning
    home.credentials.chmod(0o600)
    assert credkeep.status()["problems"] == []
