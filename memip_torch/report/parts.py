"""What a section of the report is made of. `page.html` lays these out."""

from __future__ import annotations

from dataclasses import dataclass

from matplotlib.figure import Figure

ROWS = 12  # of a table that lists the strongest edges or the busiest types


@dataclass(frozen=True)
class Table:
    header: list[str]
    rows: list[list[str]]
    text_columns: int = 1  # the others hold numbers
    folded: str = ""  # a title to click on, for a long table

    @classmethod
    def of(cls, columns: dict[str, list[str]], text_columns: int) -> Table:
        return cls(list(columns), [list(row) for row in zip(*columns.values(), strict=True)], text_columns)


@dataclass(frozen=True)
class Picture:
    name: str
    figure: Figure
    caption: str = ""


Part = str | Table | Picture


@dataclass(frozen=True)
class Section:
    title: str
    answer: str  # one line, repeated at the top of the page; may be empty
    parts: list[Part]

    @property
    def pictures(self) -> list[Picture]:
        """The page shows these before the section's other parts."""
        return [part for part in self.parts if isinstance(part, Picture)]
