"""A paper's table from our scores, beside the reported ones, as Markdown, CSV and LaTeX."""

import csv
import io
import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from rsseg_tf.evaluation.differences import paired_difference, scene_confusions
from rsseg_tf.experiments.paper import SIZES, Paper, Reported, Table
from rsseg_tf.experiments.trials import Arena
from rsseg_tf.support import console
from rsseg_tf.support.outputs import write_text

Results = Mapping[str, Sequence[Mapping[str, Any]]]  # by row, one for each seed
TITLES = {
    "overall_accuracy": "OA",
    "parameters": "parameters (M)",
    "multiply_adds": "multiply-adds (G)",
    "milliseconds": "ms on a GTX 1080 Ti",
    "receptive_field": "receptive field",
}
_UNITS = {"parameters": 1e6, "multiply_adds": 1e9}
_LATEX = {"\\": r"\textbackslash{}", "~": r"\textasciitilde{}", "^": r"\textasciicircum{}"}
_LATEX |= {"<": r"\textless{}", ">": r"\textgreater{}", "|": r"\textbar{}", "[": "{[}", "]": "{]}"}
_LATEX |= {character: f"\\{character}" for character in "&%$#_{}"}


@dataclass(frozen=True)
class Sheet:
    title: str
    notes: list[str]
    cells: list[list[str]]  # the first row is the header
    text_columns: int

    def markdown(self) -> str:
        def plain(text: str) -> str:
            return re.sub(r"([|<>&*`\\])", r"\\\1", text)

        header, *rows = ([plain(cell) for cell in row] for row in self.cells)
        notes = "\n".join(f"- {plain(line)}" for line in self.notes)
        body = console.table(header, rows, self.text_columns)
        return f"## {plain(self.title)}\n\n{body}\n\n{notes}\n"

    def csv(self) -> str:
        def text(cell: str) -> str:  # a spreadsheet would run a name that starts like a formula
            is_formula = re.match(r"[=@\t]|[+-](?![\d.]+( [\[(]|$))", cell)
            return f"'{cell}" if is_formula else cell

        sink = io.StringIO()
        remarks = ["notes", " ".join([f"{self.title}.", *self.notes]), *[""] * len(self.cells)]
        rows = ([*map(text, row), remark] for row, remark in zip(self.cells, remarks, strict=False))
        csv.writer(sink, lineterminator="\n").writerows(rows)
        return sink.getvalue()

    def latex(self) -> str:
        def escaped(text: str) -> str:
            return "".join(_LATEX.get(character, character) for character in text)

        header, *rows = (" & ".join(map(escaped, row)) + r" \\" for row in self.cells)
        columns = "l" * self.text_columns + "r" * (len(self.cells[0]) - self.text_columns)
        lines = [
            r"\begin{table}",
            rf"\caption{{{escaped(' '.join([f'{self.title}.', *self.notes]))}}}",
            rf"\begin{{tabular}}{{{columns}}}",
            r"\hline", header, r"\hline", *rows, r"\hline",
            r"\end{tabular}",
            r"\end{table}",
        ]  # fmt: skip
        return "\n".join(lines) + "\n"

    def write(self, stem: Path) -> None:
        for suffix, text in (("md", self.markdown()), ("csv", self.csv()), ("tex", self.latex())):
            write_text(Path(f"{stem}.{suffix}"), text)


def make_sheet(
    paper: Paper, number: str, split: str, arena: Arena, results: Results, reported: Reported
) -> Sheet:
    table, classes = paper.tables[number], arena.dataset.table
    five = (
        classes.is_isprs
        and not (arena.protocol or paper.benchmarks[table.benchmarks[0]]).with_clutter
    )
    names, measures = classes.names[:-1] if five else classes.names, []
    for measure in table.measures:
        if measure.endswith(":*"):
            measures += [measure[:-1] + name for name in names]
        elif arena.protocol or measure in _UNITS or measure not in SIZES:
            measures.append(measure)
    scale, digits = (100, 2) if paper.percent else (1, 3)
    done = [result for row in table.rows for result in results.get(row, ())]
    notes = [*arena.notes, *_protocol_notes(table, split, done, classes.is_isprs, five)]
    header = ["method", "labels", "source", *(TITLES.get(m) or _title(m) for m in measures)]
    cells = [header + ["OA difference"] * bool(table.baseline)]

    def ours(result: Mapping[str, Any], labels: str, measure: str) -> float | None:
        if measure in SIZES:
            return result["size"][measure] / _UNITS[measure] if measure in _UNITS else None
        scores, (kind, _, name) = result["scores"][labels], measure.partition(":")
        suffix = "_without_clutter" if five and kind.startswith("mean_") else ""
        value = scores["classes"][name][kind] if name else scores[kind + suffix]
        return None if value is None else value * scale

    for labels in table.labels:
        for row in table.rows:
            label, seeds = paper.rows[row].label, results.get(row, ())
            if not paper.rows[row].quoted:
                source = (
                    "not run" if not seeds else "ours" if arena.protocol else f"ours, {arena.name}"
                )
                line = [label, labels, source]
                for measure in measures:
                    values = [
                        v for result in seeds if (v := ours(result, labels, measure)) is not None
                    ]
                    blank = "absent" if seeds and measure not in SIZES else ""
                    line.append(
                        f"{np.mean(values):.{2 if measure in SIZES else digits}f}"
                        if values
                        else blank
                    )
                cells.append(line + _difference(table, row, labels, results, scale, digits))
            if arena.protocol:
                entries = [
                    reported.get((number, arena.name, row, labels, m), ("", "")) for m in measures
                ]
                cells.append(
                    [label, labels, "reported", *(value for value, _ in entries)]
                    + [""] * bool(table.baseline)
                )
                notes += [remark for _, remark in entries if remark]
    if table.baseline:
        notes.append(
            f"Differences are from '{paper.rows[table.baseline].label}', with a 95 % paired "
            "bootstrap interval over scenes."
        )
    if table.transpose:
        cells = [list(column) for column in zip(*cells, strict=True)]
    title = f"Table {number} on {arena.name}: {table.title}"
    return Sheet(title, list(dict.fromkeys(notes)), cells, 1 if table.transpose else 3)


def _title(measure: str) -> str:
    kind, _, name = measure.partition(":")
    kind = kind.replace("f1", "F1").replace("_", " ")
    return f"{kind} {name}".strip()


def _protocol_notes(
    table: Table, split: str, done: Sequence[Mapping[str, Any]], isprs: bool, five: bool
) -> list[str]:
    if set(table.measures) <= set(SIZES):
        return ["Sizes are counted for 512 px."]
    means = (
        "five classes, without clutter"
        if five
        else "six classes, with clutter"
        if isprs
        else "all classes"
    )
    notes = [f"Scored on the {split} split. Means are over {means}."]
    if "eroded" in table.labels:
        notes += [f"Labels were eroded by {result['scores']['eroded_by']}." for result in done]
    return notes + [line for result in done for line in result["notes"]]


def _difference(
    table: Table, row: str, labels: str, results: Results, scale: int, digits: int
) -> list[str]:
    if table.baseline is None:
        return []
    if row == table.baseline or not (results.get(row) and results.get(table.baseline)):
        return [""]
    first, second = (
        scene_confusions([r["scores"] for r in results[name]], labels)
        for name in (table.baseline, row)
    )
    return [paired_difference(first, second, "overall_accuracy").text(scale, digits)]
