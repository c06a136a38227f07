"""Times, in seconds."""

from datetime import datetime

MINUTE, HOUR = 60, 3600


def moment(timestamp: str) -> float:
    return datetime.fromisoformat(timestamp).timestamp()
