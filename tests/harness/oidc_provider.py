"""oidc-provider, a real OAuth server."""

from harness.home import Home
from harness.paths import CLIENTS


def start_oidc_provider(home: Home, client_id: str, client_secret: str) -> str:
    """Returns the token URL. The server knows this one client and the scope `aws`."""
    client = {"CLIENT_ID": client_id, "CLIENT_SECRET": client_secret}
    server = home.start(["node", CLIENTS / "oidc_provider.mjs"], client)
    return server.wait_for(r"token endpoint: (\S+)\n")[1]
