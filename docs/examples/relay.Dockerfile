# The relay as an image, for where the host's binary cannot be mounted, as on Docker Desktop.
# From the folder that the Linux release archive unpacks to:
#
#   docker build --file docs/examples/relay.Dockerfile --tag credkeep-relay .
#   credkeep container dev --via relay --relay-image credkeep-relay

FROM scratch
COPY credkeep /usr/local/bin/credkeep
ENV PATH=/usr/local/bin
USER 65534:65534
CMD ["credkeep", "relay", "--listen", "127.0.0.1:27533", "--to", "/run/credkeep/credentials.sock"]
