"""Prints a token from AWS's own generator. It takes the options of `credkeep token`.

The benchmark times this, so it imports only what the one kind needs.
"""

import argparse
from datetime import datetime

parser = argparse.ArgumentParser()
for name in ("region", "kind", "--at", "--host", "--cache", "--user", "--domain"):
    parser.add_argument(name)
for name in ("--admin", "--serverless"):
    parser.add_argument(name, action="store_true")
asked = parser.parse_args()

if asked.at:
    import time_machine

    time_machine.travel(datetime.fromisoformat(asked.at), tick=False).start()


def client() -> object:
    from botocore.session import Session

    return Session().create_client(asked.kind, asked.region)


match asked.kind:
    case "bedrock":
        from aws_bedrock_token_generator import provide_token

        print(provide_token(asked.region))
    case "msk":
        from aws_msk_iam_sasl_signer.MSKAuthTokenProvider import generate_auth_token

        print(generate_auth_token(asked.region)[0])
    case "elasticache":
        from developer_toolkit_elasticache import generate_iam_auth_token

        cache = {
            "serverless_cache_name" if asked.serverless else "replication_group_id": asked.cache
        }
        print(generate_iam_auth_token(user_id=asked.user, region=asked.region, **cache))
    case "dsql" if asked.admin:
        print(client().generate_db_connect_admin_auth_token(asked.host))
    case "dsql":
        print(client().generate_db_connect_auth_token(asked.host))
    case "codeartifact":
        print(client().get_authorization_token(domain=asked.domain)["authorizationToken"])
