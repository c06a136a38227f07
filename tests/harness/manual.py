"""The manual's pages, cut into the parts that tests can check."""

import re
from dataclasses import dataclass
from pathlib import Path

from harness.paths import ROOT

_FENCE = re.compile(r"^```(\w*)\n(.*?)^```$", re.MULTILINE | re.DOTALL)


@dataclass
class Page:
    path: Path

    @property
    def text(self) -> str:
        return self.path.read_text()

    @property
    def prose(self) -> str:
        return _FENCE.sub("", self.text)

    @property
    def spans(self) -> list[str]:
        return spans(self.prose)

    @property
    def anchors(self) -> set[str]:
        headings = re.findall(r"^#+ (.*)", self.prose, re.MULTILINE)
        return {re.sub(r"[^\w -]", "", heading.lower()).replace(" ", "-") for heading in headings}

    def blocks(self, *languages: str) -> list[str]:
        return [body for language, body in _FENCE.findall(self.text) if language in languages]

    def files(self) -> dict[str, str]:
        """Blocks that open with a file's name as a comment, joined by that name."""
        files: dict[str, str] = {}
        for _, body in _FENCE.findall(self.text):
            if name := re.match(r"# ([~.]\S+)\n", body):
                files[name[1]] = files.get(name[1], "") + body
        return files

    def rows(self, header: str) -> list[list[str]]:
        """The cells of every table whose first column has this header."""
        tables = re.findall(rf"^\| {re.escape(header)} \|.*\n.*\n((?:\|.*\n)+)", self.prose, re.M)
        assert tables, f"{self.path.name} has no table of {header}"
        lines = "".join(tables).splitlines()
        return [[cell.strip() for cell in re.split(r"(?<!\\)\|", line)[1:-1]] for line in lines]

    def names(self, header: str, column: int = 0) -> set[str]:
        """The code spans in one column of those tables."""
        return {span for row in self.rows(header) for span in spans(row[column])}


def spans(text: str) -> list[str]:
    return [span.replace("\\|", "|") for span in re.findall(r"`([^`]+)`", text)]


PAGES = {path.stem: Page(path) for path in [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]}
