"""A paper's rows and tables (rows.yaml), and the scores that it reports (reported.csv)."""

import csv
from collections.abc import Sequence
from pathlib import Path
from typing import Any, Literal

from pydantic import Field

from rsseg_tf.errors import InputError
from rsseg_tf.support.config import Section, read_yaml, validate

SIZES = ("parameters", "multiply_adds", "milliseconds", "receptive_field")
SIZE_PART = "size"  # what a table of sizes alone needs of a row, in place of a split's scores
# (table, benchmark, row, labels, measure) -> (the value as printed, a note on it)
Reported = dict[tuple[str, str, str, str, str], tuple[str, str]]


class Row(Section):
    label: str
    set: dict[str, Any] = Field(default_factory=dict)  # recipe keys; equal ones share a training
    recipe: str | None = None  # in place of the paper's
    refine: Literal["crf", "superpixel-crf"] | None = None
    quoted: bool = False  # the paper quotes it from a leaderboard, and did not train it

    def trains_as(self, other: "Row") -> bool:
        return not self.quoted and (self.recipe, self.set) == (other.recipe, other.set)


class PaperTable(Section):
    title: str
    benchmarks: tuple[Literal["potsdam", "vaihingen"], ...]
    rows: tuple[str, ...]
    measures: tuple[str, ...]  # a score's name; "f1:*" stands for the F1 of each class
    labels: tuple[Literal["full", "eroded"], ...] = ("full",)
    split: str = "test"
    split_set: str | None = None  # that `split` is taken from, if not the training's own
    baseline: str | None = None  # the row that the others are compared with
    transpose: bool = False
    notes: tuple[str, ...] = ()

    @property
    def is_sizes_only(self) -> bool:
        """Whether it can be counted without a training."""
        return set(self.measures) <= set(SIZES) - {"milliseconds"}

    @staticmethod
    def heading(number: str) -> str:
        """Scores that a paper gives in its text go by their section's number."""
        return f"Section {number}" if "." in number else f"Table {number}"


class Claim(Section):
    """That `row` does better than each of `against`: more accurate, cheaper, or seeing further."""

    text: str
    table: str
    row: str
    against: tuple[str, ...]
    measure: Literal[
        "overall_accuracy", "parameters", "multiply_adds", "milliseconds", "receptive_field"
    ] = "overall_accuracy"


class Protocol(Section):
    """How the paper trains and scores on one benchmark."""

    with_clutter: bool
    set: dict[str, Any] = Field(default_factory=dict)
    guide: tuple[str, ...]  # the bands that guide the CRF
    notes: tuple[str, ...] = ()


class Paper(Section):
    title: str
    recipe: str
    set: dict[str, Any] = Field(default_factory=dict)  # recipe keys for every row
    percent: bool = False  # whether it prints 87.59 for 0.8759
    has_published_split: bool = False
    benchmarks: dict[str, Protocol]
    rows: dict[str, Row]
    tables: dict[str, PaperTable]
    claims: tuple[Claim, ...] = ()
    added: tuple[str, ...] = ()  # the rows that are the user's

    @property
    def own_row(self) -> str:
        """The row of the paper's own method."""
        return next(iter(self.rows))

    def with_models(self, names: Sequence[str]) -> "Paper":
        """Return the paper with a row in every table for each network, under the paper's recipe."""
        added = tuple(dict.fromkeys(names))
        if taken := [name for name in added if name in self.rows]:
            raise InputError(
                f"--add-model {taken[0]}: the paper has a row of that name, which --row chooses; "
                "register a network of your own under another name"
            )
        rows = {name: Row(label=name, set={"model": name}) for name in added}
        tables = {
            number: table.model_copy(update={"rows": table.rows + added})
            for number, table in self.tables.items()
        }
        return self.model_copy(update={"rows": self.rows | rows, "tables": tables, "added": added})


def load_paper(folder: Path) -> tuple[Paper, Reported]:
    paper = validate(Paper, read_yaml(folder / "rows.yaml"), folder / "rows.yaml")
    with (folder / "reported.csv").open(encoding="utf-8", newline="") as file:
        reported = {
            (r["table"], r["benchmark"], r["row"], r["labels"], r["measure"]): (
                r["value"],
                r["note"],
            )
            for r in csv.DictReader(file)
        }
    return paper, reported
