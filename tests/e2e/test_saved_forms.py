"""Files as editors save them and people paste into them: read alike, and edited in kind."""

import codecs

import pytest

from harness.connections import iam_fields, oauth_fields
from harness.keyring import Keyring

FORMS = {
    "bom": lambda text: text.encode("utf-8-sig"),
    "utf-16": lambda text: codecs.BOM_UTF16_LE + text.replace("\n", "\r\n").encode("utf-16-le"),
    "utf-16 unmarked": lambda text: text.encode("utf-16-be"),
    "windows-1252": lambda text: text.encode("cp1252"),
    "cr": lambda text: text.replace("\n", "\r").encode(),
    "padded": lambda text: text.replace(" =", "\u00a0=").replace("\n", "  \n").encode(),
}


def lines(fields):
    return "".join(f"{key} = {value}\n" for key, value in fields.items())


def warnings(credkeep):
    result = credkeep.run("list", "--all")
    return result.stdout + result.stderr


@pytest.mark.parametrize("form", FORMS)
def test_the_settings_are_read_and_edited_in_their_own_form(credkeep, home, aws, form):
    fields = iam_fields(aws.iam.add_user("alice"), aws.iam.add_role("admin"))
    kept = f"# café\n[connection büro]\n{lines(fields)}"
    home.write_settings(FORMS[form](f"[connection old]\nUseDefaultSdkAuth = true\n{kept}"))
    assert aws.whose(credkeep.fetch("connection:büro")["AccessKeyId"]) == ["alice", "admin"]

    credkeep.run("add", "connection", "new", "--use-default-sdk-auth")
    assert "connection:new" in warnings(credkeep)
    for name in "old", "new":
        credkeep.run("remove", "connection", name)
    assert home.settings.read_bytes() == FORMS[form](kept)


@pytest.mark.parametrize("form", FORMS)
def test_a_move_leaves_the_credentials_file_in_its_own_form(credkeep, home, aws, form):
    Keyring(home)
    alice, rest = aws.iam.add_user("alice"), "# café\n[other]\nregion = eu-west-1\n"
    home.write_credentials(FORMS[form](f"[büro]\n{lines(alice.profile)}{rest}"))
    credkeep.run("import", "profile", "büro", "--move")
    assert home.credentials.read_bytes() == FORMS[form](f"[büro]\n{rest}")
    assert credkeep.fetch("büro")["SecretAccessKey"] == alice.secret


def test_a_guessed_code_page_in_the_settings_is_warned_of(credkeep, home):
    home.write_settings("lease = 5m\n[connection 北京]\nUseDefaultSdkAuth = true\n".encode("gbk"))
    said = warnings(credkeep)
    assert "not UTF-8" in said and "config:2" in said


@pytest.mark.parametrize("typed", ['"{}"', "{} # for deploys", '"env:KEY"'])
@pytest.mark.parametrize("field", ["IAMUserAccessKey", "IAMUserAccessSecret", "OAuthClientSecret"])
def test_quotes_or_a_comment_on_a_secret_field_are_warned_of(credkeep, home, aws, field, typed):
    role = aws.iam.add_role("admin")
    is_iam = field.startswith("IAM")
    fields = iam_fields(aws.iam.add_user("alice"), role) if is_iam else oauth_fields(aws, role)
    home.write_settings({"connection c": fields | {field: typed.format(fields[field])}})
    said = warnings(credkeep)
    assert f"{field} has quotes or a comment" in said and fields[field] not in said
    assert "quotes or a comment" in credkeep.fails("env", "connection:c")


@pytest.mark.parametrize("pasted", ["\u201c{}\u201d", "{}\u200b"], ids=["curly", "zero width"])
def test_what_a_paste_adds_to_a_key_is_taken_off(credkeep, home, aws, pasted):
    alice = aws.iam.add_user("alice")
    home.write_credentials({"dev": {key: pasted.format(it) for key, it in alice.profile.items()}})
    served = credkeep.fetch("dev")
    assert (served["AccessKeyId"], served["SecretAccessKey"]) == (alice.id, alice.secret)


@pytest.mark.parametrize(("key", "line"), [("aws_access_key_id", 2), ("aws_secret_access_key", 3)])
def test_a_key_with_a_full_width_letter_is_warned_of(credkeep, home, aws, key, line):
    keys = aws.iam.add_user("alice").profile
    home.write_credentials({"dev": keys | {key: f"\uff21{keys[key]}"}})
    said = warnings(credkeep)
    assert key in said and f"credentials:{line}" in said
    assert keys[key] not in said
