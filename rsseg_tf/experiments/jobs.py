"""What one command is asked for: its tables on its data, and the trainings that they need."""

from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any, NamedTuple

from rsseg_tf.errors import InputError
from rsseg_tf.experiments.benchmarks import Benchmark
from rsseg_tf.experiments.paper import SIZE_PART, Paper, PaperTable
from rsseg_tf.experiments.trials import Options, Trial
from rsseg_tf.support.console import note


class ScoringJob(NamedTuple):
    trial: Trial
    part: str

    @property
    def name(self) -> str:
        return f"{self.trial.row}-{self.part}"


@dataclass(frozen=True)
class ResultTable:
    """One of the paper's tables on one dataset."""

    benchmark: Benchmark
    number: str
    table: PaperTable
    part: str
    trials: dict[str, list[Trial]]  # by row, one for each seed
    asked: bool  # the page also shows the tables that this command was not asked for

    def results(self) -> dict[str, list[dict[str, Any]]]:
        """Return the rows that are finished with every seed."""
        stored = {row: [t.result(self.part) for t in each] for row, each in self.trials.items()}
        return {row: list(filter(None, each)) for row, each in stored.items() if all(each)}


class JobList:
    def __init__(
        self,
        paper: Paper,
        benchmarks: Sequence[Benchmark],
        options: Options,
        rows: Sequence[str],
        tables: Sequence[str],
        seeds: Sequence[int],
    ) -> None:
        self.benchmarks, self.result_tables = benchmarks, list[ResultTable]()
        jobs: dict[tuple[Path, str], ScoringJob] = {}
        for benchmark in benchmarks:
            parts = {
                n: _part(n, table, benchmark, n in tables) for n, table in paper.tables.items()
            }
            # The user's rows go without saying, unless some of them are named.
            added = paper.added if set(rows).isdisjoint(paper.added) else ()
            chosen_rows = {*(rows or paper.rows), *added} - set(benchmark.left_out)
            asked = {
                number: [row for row in paper.tables[number].rows if row in chosen_rows]
                for number in tables or paper.tables
                if parts[number]
            }
            trained = {row for n, each in asked.items() if parts[n] != SIZE_PART for row in each}
            anew = trained if options.overwrite else set()
            trials = {
                row: [Trial(paper, benchmark, row, seed, options, row in anew) for seed in seeds]
                for row, entry in paper.rows.items()
                if not entry.quoted
            }
            for number, table in paper.tables.items():
                if part := parts[number]:
                    own = {row: trials[row] for row in table.rows if row in trials}
                    chosen = asked.get(number, [])
                    self.result_tables.append(
                        ResultTable(benchmark, number, table, part, own, bool(chosen))
                    )
                    for job in (ScoringJob(t, part) for row in chosen for t in own.get(row, ())):
                        jobs[job.trial.file(part), job.name] = job
        if not any(each.asked for each in self.result_tables):
            raise InputError("no table has these rows on this data; see --list")
        self.jobs = list(jobs.values())

    @property
    def trainings(self) -> list[list[ScoringJob]]:
        """The jobs that need a trained network, grouped by the run that they share."""
        groups: dict[Path, list[ScoringJob]] = {}
        for job in self.jobs:
            if job.part != SIZE_PART:
                groups.setdefault(job.trial.run, []).append(job)
        return list(groups.values())


def _part(number: str, table: PaperTable, benchmark: Benchmark, named: bool) -> str | None:
    """Return what a table needs of its rows on this data, or None if it has no place there."""
    data = benchmark.dataset
    if benchmark.protocol and benchmark.name not in table.benchmarks:
        return None
    if table.is_sizes_only:
        return SIZE_PART
    if table.split_set:
        if not benchmark.protocol:
            return None
        ids = data.split_sets.get(table.split_set, {}).get(table.split)
        if ids and (named or all(data.scenes[i].label for i in ids)):
            return f"{table.split_set}-{table.split}"
        note(
            f"{data.path}: the {table.split_set} {table.split} tiles or their labels are "
            f"missing, so {table.heading(number)} is left out"
        )
        return None
    # Another dataset may lack the paper's validation split.
    return table.split if benchmark.protocol or data.splits.get(table.split) else "test"
