# The relay as an image, for where the host's binary cannot be mounted, as on Docker Desktop.
# From the root of the repository:
#
#   docker build --file docs/examples/relay.Dockerfile --tag credkeep-relay .
#   credkeep container dev --via relay --relay-image credkeep-relay

FROM rust:1.95-bookworm AS build
WORKDIR /build
COPY Cargo.toml Cargo.lock build.rs ./
COPY src src
COPY systemd systemd
COPY launchd launchd
RUN cargo build --release --locked --bin credkeep

FROM debian:bookworm-slim
COPY --from=build /build/target/release/credkeep /usr/local/bin/credkeep
USER 65534:65534
CMD ["credkeep", "relay", "--listen", "127.0.0.1:27533", "--to", "/run/credkeep/credentials.sock"]
