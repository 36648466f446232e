"""A paper's table from our scores, beside the reported ones, as Markdown, CSV and LaTeX."""

import csv
import io
import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from rsseg_tf.errors import listing
from rsseg_tf.evaluation.differences import paired_difference, unit_confusions
from rsseg_tf.experiments.jobs import ResultTable
from rsseg_tf.experiments.paper import SIZES, Paper, PaperTable, Reported
from rsseg_tf.experiments.report.remarks import Results, failures, table_notes
from rsseg_tf.support import console
from rsseg_tf.support.outputs import write_text

TITLES = {
    "overall_accuracy": "OA",
    "parameters": "parameters (M)",
    "multiply_adds": "multiply-adds (G)",
    "milliseconds": "time (ms)",
    "receptive_field": "receptive field",
}
_UNITS = {"parameters": 1e6, "multiply_adds": 1e9}
_LATEX = {"\\": r"\textbackslash{}", "~": r"\textasciitilde{}", "^": r"\textasciicircum{}"}
_LATEX |= {"<": r"\textless{}", ">": r"\textgreater{}", "|": r"\textbar{}", "[": "{[}", "]": "{]}"}
_LATEX |= {character: f"\\{character}" for character in "&%$#_{}"}


@dataclass(frozen=True)
class FormattedTable:
    title: str
    notes: list[str]
    cells: list[list[str]]  # the first row is the header
    text_columns: int

    def source_of(self, row: int, column: int) -> str:
        """Return whose a cell is: "ours", "reported", "failed" and so on."""
        return self.cells[2][column] if self.text_columns == 1 else self.cells[row][2]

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


def digits_of(paper: Paper, measure: str) -> tuple[int, int]:
    """Return the factor by which a measure is printed, and its decimals."""
    if measure in SIZES:
        return 1, {"receptive_field": 0, "milliseconds": 1}.get(measure, 2)
    return (100, 2) if paper.percent else (1, 3)


def size_of(result: Mapping[str, Any], measure: str) -> float | None:
    value = (result["size"] | result.get("timing", {})).get(measure)
    return None if value is None else value / _UNITS.get(measure, 1)


def shown_classes(paper: Paper, result_table: ResultTable) -> Sequence[str]:
    """Return the classes that a table lists and takes its means over."""
    classes = result_table.benchmark.dataset.table
    protocol = result_table.benchmark.protocol or paper.benchmarks[result_table.table.benchmarks[0]]
    return classes.names[:-1] if classes.is_isprs and not protocol.with_clutter else classes.names


def format_table(paper: Paper, result_table: ResultTable, reported: Reported) -> FormattedTable:
    table, benchmark, results = result_table.table, result_table.benchmark, result_table.results()
    names = shown_classes(paper, result_table)
    five = len(names) < len(benchmark.dataset.table)
    measures = [
        measure[:-1] + name if name else measure
        for measure in table.measures
        for name in (names if measure.endswith(":*") else [""])
    ]
    failed = failures(result_table, results)
    notes = [*benchmark.notes, *table_notes(result_table, results, five), *failed.values()]
    header = ["method", "labels", "source", *(TITLES.get(m) or _title(m) for m in measures)]
    compares = bool(table.baseline or (paper.added and not table.is_sizes_only))
    cells = [[*header, "OA difference"] if compares else header]

    def ours(result: Mapping[str, Any], labels: str, measure: str) -> float | None:
        if measure in SIZES:
            return size_of(result, measure)
        scores, (kind, _, name) = result["scores"][labels], measure.partition(":")
        suffix = "_without_clutter" if five and kind.startswith("mean_") else ""
        return scores["classes"][name][kind] if name else scores[kind + suffix]

    def cell(seeds: Sequence[Mapping[str, Any]], labels: str, measure: str) -> str:
        scale, digits = digits_of(paper, measure)
        if values := [v for result in seeds if (v := ours(result, labels, measure)) is not None]:
            return f"{np.mean(values) * scale:.{digits}f}"
        return "absent" if seeds and measure not in SIZES else ""

    for labels in table.labels:
        for row in table.rows:
            label, seeds = paper.rows[row].label, results.get(row, ())
            if not paper.rows[row].quoted:
                source = "ours" if benchmark.protocol else f"ours, {benchmark.name}"
                source = source if seeds else "failed" if row in failed else "not run"
                line = [label, labels, source, *(cell(seeds, labels, m) for m in measures)]
                gain = [_difference(paper, table, row, labels, results)] if compares else []
                cells.append(line + gain)
            place = (result_table.number, benchmark.name, row, labels)
            entries = [reported.get((*place, measure), ("", "")) for measure in measures]
            if benchmark.protocol and row not in paper.added:
                line = [label, labels, "reported", *(value for value, _ in entries)]
                cells.append([*line, ""] if compares else line)
                notes += [remark for _, remark in entries if remark]
    if paper.added:
        notes.append(
            f"Not in the paper: {listing(paper.added, 20)}. An added network follows the recipe "
            f"and the scoring of '{paper.rows[paper.own_row].label}'."
        )
    if compares:
        baseline = paper.rows[table.baseline or paper.own_row].label
        notes.append(
            f"Differences are from '{baseline}', with a 95 % paired "
            "bootstrap interval over scenes, or over blocks of ground where scenes are few."
        )
    if table.transpose:
        cells = [list(column) for column in zip(*cells, strict=True)]
    title = f"{table.heading(result_table.number)} on {benchmark.name}: {table.title}"
    return FormattedTable(title, list(dict.fromkeys(notes)), cells, 1 if table.transpose else 3)


def _title(measure: str) -> str:
    kind, _, name = measure.partition(":")
    kind = kind.replace("f1", "F1").replace("_", " ")
    return f"{kind} {name}".strip()


def _difference(paper: Paper, table: PaperTable, row: str, labels: str, results: Results) -> str:
    """An added row is compared with the paper's own, also where the table's baseline is another."""
    usual = table.baseline or paper.own_row
    baseline = paper.own_row if row in paper.added else usual
    if row == baseline or not (results.get(row) and results.get(baseline)):
        return ""
    pair = [[r["scores"] for r in results[name]] for name in (baseline, row)]
    first, second = unit_confusions(pair, labels)[0]
    gain = paired_difference(first, second, "overall_accuracy")
    text = gain.text(*digits_of(paper, "overall_accuracy"))
    return text if baseline == usual else f"{text} (from '{paper.rows[baseline].label}')"
