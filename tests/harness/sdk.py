"""boto3 clients inside the test process, blind to the developer's own AWS set-up."""

import os
from collections.abc import Mapping
from functools import cache
from typing import Any

import boto3
import botocore.loaders
import botocore.session
from botocore import UNSIGNED
from botocore.config import Config

_NO_FILES = {
    "profile": (None, None, None, None),
    "config_file": (None, None, os.devnull, None),
    "credentials_file": (None, None, os.devnull, None),
}
_shared_loader = cache(botocore.loaders.create_loader)


def sdk_client(
    service: str, url: str, keys: Mapping[str, str] | None = None, **options: Any
) -> Any:
    """A client that tries once, with no checks of its own. `keys` are a profile's settings."""
    session = botocore.session.Session(_NO_FILES)
    session.register_component("data_loader", _shared_loader())
    config = Config(
        signature_version=None if keys else UNSIGNED,
        parameter_validation=False,
        retries={"total_max_attempts": 1},
        proxies=options.pop("proxies", {}),
        read_timeout=20,
    )
    return boto3.Session(botocore_session=session, region_name="us-east-1").client(
        service, endpoint_url=url, config=config, **(keys or {}), **options
    )
