"""Stands in for a credential helper: helpers.py PROGRAM ARGUMENT...

It takes the options that the real one's source has, and prints the session in ~/ROLE.json.
"""

import argparse
from pathlib import Path


def main() -> None:
    parser = argparse.ArgumentParser(allow_abbrev=False)
    programs = parser.add_subparsers(required=True)

    signing = programs.add_parser("aws_signing_helper", allow_abbrev=False)
    signing.add_argument("command", choices=["credential-process"])
    for option in ("certificate", "private-key", "trust-anchor-arn", "profile-arn"):
        signing.add_argument(f"--{option}", required=True)
    signing.add_argument("--role-arn", dest="role", required=True)

    saml = programs.add_parser("saml2aws", allow_abbrev=False)
    saml.add_argument("command", choices=["login"])
    saml.add_argument("--credential-process", action="store_true", required=True)
    saml.add_argument("--quiet", action="store_true")
    saml.add_argument("--profile")
    saml.add_argument("--role", required=True)

    role = parser.parse_args().role.rpartition("/")[2]
    print((Path.home() / f"{role}.json").read_text(), end="")


if __name__ == "__main__":
    main()
