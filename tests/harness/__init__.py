"""Runs the binary and real clients in a home of their own. Start with `harness.credkeep`."""
