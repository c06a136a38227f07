"""Prints, for each profile named, the access key id that botocore resolves, or its error."""

import json
import os
import sys

import botocore.loaders
import botocore.session
from botocore.exceptions import BotoCoreError, ClientError


def resolve(profile: str, loader: botocore.loaders.Loader) -> dict[str, str]:
    session = botocore.session.Session(profile=profile)
    session.register_component("data_loader", loader)
    try:
        credentials = session.get_credentials()
        if credentials is None:
            return {"Error": "no credentials"}
        return {"AccessKeyId": credentials.get_frozen_credentials().access_key}
    except (BotoCoreError, ClientError) as error:
        return {"Error": f"{type(error).__name__}: {error}"}


def main() -> None:
    if "AWS_ENDPOINT_URL_STS" not in os.environ:
        sys.exit("AWS_ENDPOINT_URL_STS must name a test server")
    loader = botocore.loaders.create_loader()
    print(json.dumps({profile: resolve(profile, loader) for profile in sys.argv[1:]}))


if __name__ == "__main__":
    main()
