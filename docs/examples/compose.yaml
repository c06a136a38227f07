# The profile `dev`, in eu-west-1, for an app on a Linux host. The relay's image is built from
# relay.Dockerfile. This command makes the grant and its folder, and prints the file:
#
#   credkeep container dev --via relay --format compose --relay-image credkeep-relay
#
# The folder's name comes from the id and the region, so with ${XDG_RUNTIME_DIR} in place of the
# printed path, the file works for everyone who has run the command.
services:
  app:
    image: "amazon/aws-cli"
    command: ["sts", "get-caller-identity"]
    network_mode: service:credkeep-relay
    depends_on: [credkeep-relay]
    volumes:
      - type: bind
        source: "${XDG_RUNTIME_DIR}/credkeep/containers/relay-dev-c688f3"
        target: /run/credkeep
        read_only: true
    environment:
      AWS_REGION: "eu-west-1"
      AWS_DEFAULT_REGION: "eu-west-1"
      AWS_CONTAINER_CREDENTIALS_FULL_URI: "http://127.0.0.1:27533/v1/id/profile.dev"
      AWS_CONTAINER_AUTHORIZATION_TOKEN_FILE: "/run/credkeep/token"
      NO_PROXY: "127.0.0.1,localhost"
      no_proxy: "127.0.0.1,localhost"
  # This service owns the network, so publish the app's ports here.
  credkeep-relay:
    image: "credkeep-relay"
    command: ["credkeep", "relay", "--listen", "127.0.0.1:27533", "--to", "/run/credkeep/credentials.sock"]
    networks:
      default:
        aliases: [app]
    volumes:
      - type: bind
        source: "${XDG_RUNTIME_DIR}/credkeep/containers/relay-dev-c688f3"
        target: /run/credkeep
        read_only: true
