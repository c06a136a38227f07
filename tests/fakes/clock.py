"""The time that the fakes, a debug build of the daemon and the boto3 client share."""

import time
from datetime import UTC, datetime
from pathlib import Path


class Clock:
    """The wall clock plus whole seconds, published in the file CREDKEEP_TEST_CLOCK names."""

    def __init__(self, path: Path | None = None) -> None:
        self.path = path
        self.offset = 0
        self._past_offsets: list[int] = []
        self.advance(0)

    def now(self) -> float:
        return time.time() + self.offset

    def advance(self, seconds: int) -> None:
        """Jumps forward, or back when `seconds` is negative."""
        self.offset += int(seconds)
        self._past_offsets.append(self.offset)
        if self.path:
            draft = self.path.with_suffix(".new")
            draft.write_text(str(self.offset))
            draft.replace(self.path)

    def is_recent(self, moment: float, tolerance: int) -> bool:
        """Any past offset counts: a jump can overtake a request, and most SDKs never jump."""
        skew = moment - time.time()
        return any(abs(skew - offset) <= tolerance for offset in self._past_offsets)


def timestamp(moment: float) -> str:
    return datetime.fromtimestamp(moment, UTC).strftime("%Y-%m-%dT%H:%M:%SZ")
