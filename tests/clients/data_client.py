"""Reads from S3 with the data library named in the argument, by its default credentials."""

import os
import sys

BUCKET = "bucket"


def with_pyarrow(endpoint: str) -> object:
    from pyarrow.fs import S3FileSystem

    return S3FileSystem(endpoint_override=endpoint).get_file_info(f"{BUCKET}/table.csv").size


def with_obstore(endpoint: str) -> object:
    from obstore.store import S3Store

    store = S3Store(BUCKET, endpoint=endpoint, client_options={"allow_http": True})
    return store.head("table.csv")["size"]


def with_deltalake(endpoint: str) -> object:
    from deltalake import DeltaTable

    return DeltaTable.is_deltatable(f"s3://{BUCKET}/delta", _options(endpoint))


def with_polars(endpoint: str) -> object:
    import polars

    table = polars.scan_csv(f"s3://{BUCKET}/table.csv", storage_options=_options(endpoint))
    return table.collect().height


def _options(endpoint: str) -> dict[str, str]:
    return {"aws_endpoint_url": endpoint, "aws_allow_http": "true"}


def main() -> None:
    # object_store, which is inside all but pyarrow, has its own name for the metadata address.
    for variable in ("AWS_ENDPOINT_URL_S3", "AWS_METADATA_ENDPOINT"):
        if variable not in os.environ:
            sys.exit(f"{variable} must name a test server")
    print(globals()[f"with_{sys.argv[1]}"](os.environ["AWS_ENDPOINT_URL_S3"]))


if __name__ == "__main__":
    main()
