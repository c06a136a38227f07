"""Prints every section of the AWS files, as botocore reads them."""

import json

import botocore.session

if __name__ == "__main__":
    session = botocore.session.Session()
    print(json.dumps({"all": session.full_config, "own": session.get_scoped_config()}))
