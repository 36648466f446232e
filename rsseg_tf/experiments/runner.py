"""Running a paper's rows, and writing its tables."""

import re
from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import partial
from pathlib import Path

from rsseg_tf.datasets.dataset import load_dataset
from rsseg_tf.datasets.synthetic import write_town
from rsseg_tf.errors import InputError, listing, unknown
from rsseg_tf.experiments.paper import Paper, load_paper
from rsseg_tf.experiments.published_split import WARNING, published_split
from rsseg_tf.experiments.tables import make_sheet
from rsseg_tf.experiments.trials import Arena, Options, Trial, backbone_of
from rsseg_tf.isprs.benchmarks import BENCHMARKS
from rsseg_tf.support import console

NOT_COMPARABLE = "These scores are not comparable with those that the paper reports."


def list_rows(folder: Path) -> str:
    paper, _ = load_paper(folder)
    rows = [
        (
            name,
            row.label,
            ", ".join(n for n, t in paper.tables.items() if name in t.rows),
            "reported only" if row.quoted else "",
        )
        for name, row in paper.rows.items()
    ]
    tables = [(n, table.title, ", ".join(table.benchmarks)) for n, table in paper.tables.items()]
    parts = [
        paper.title,
        console.table(("row", "method", "tables", ""), rows, 4),
        console.table(("table", "title", "data"), tables, 3),
    ]
    return "\n\n".join(parts)


def run_paper(
    folder: Path,
    options: Options,
    *,
    benchmarks: Mapping[str, Path] | None = None,
    dataset: Path | None = None,
    smoke: bool = False,
    rows: Sequence[str] = (),
    tables: Sequence[str] = (),
    seeds: Sequence[int] = (0,),
    split: str = "official",
) -> str:
    """Run the chosen rows of the chosen tables (by default all), and return them as Markdown.

    The data is `benchmarks` (prepared ISPRS folders by name), any `dataset`, or a `smoke` town.
    """
    paper, reported = load_paper(folder)
    for kind, given, known in (("row", rows, paper.rows), ("table", tables, paper.tables)):
        for name in given:
            if name not in known:
                raise InputError(unknown(kind, name, known))
    if sum(map(bool, (benchmarks, dataset, smoke))) != 1:
        raise InputError("give --potsdam and/or --vaihingen, or --dataset FILE, or --smoke")
    if split not in ("official", "paper") or (split == "paper" and not paper.has_published_split):
        raise InputError(f"--split {split}: only subpixel_spp has a choice, of official or paper")
    if smoke and options.engine == "auto":  # converting would take longer than predicting
        options = replace(options, engine="tensorflow")
    arenas = _arenas(paper, options, benchmarks or {}, dataset, seeds)
    if split == "paper":
        arenas = [_on_published_split(paper, arena, options) for arena in arenas]

    sheets = []  # each table on each dataset, with its trials
    for arena in arenas:
        for number in tables or paper.tables:
            table = paper.tables[number]
            fits = arena.protocol is None or arena.name in table.benchmarks
            if fits and (not rows or set(rows) & set(table.rows)):
                own = [row for row in table.rows if not paper.rows[row].quoted]
                trials = {
                    row: [Trial(paper, arena, row, seed, options) for seed in seeds] for row in own
                }
                # Another dataset may lack the paper's validation split.
                part = (
                    table.split
                    if arena.protocol or arena.dataset.splits.get(table.split)
                    else "test"
                )
                sheets.append((arena, number, part, trials))
    if not sheets:
        raise InputError("no table has these rows on this data; see --list")
    wanted = {
        (trial.run, row, part): (trial, part)
        for _, _, part, trials in sheets
        for row, each in trials.items()
        for trial in each
        if not rows or row in rows
    }
    todo = [
        (trial, part)
        for trial, part in wanted.values()
        if options.overwrite or not trial.result(part)
    ]
    _check(todo)
    if skipped := len(wanted) - len(todo):
        console.note(f"skipping {skipped} finished row(s)")
    trained = set()
    for trial, part in todo:
        trial.carry_out(part, retrain=options.overwrite and trial.run not in trained)
        trained.add(trial.run)

    texts = []
    for arena, number, part, trials in sheets:
        stored = {row: [trial.result(part) for trial in each] for row, each in trials.items()}
        results = {row: list(filter(None, each)) for row, each in stored.items() if all(each)}
        sheet = make_sheet(paper, number, part, arena, results, reported)
        sheet.write(
            options.out
            / "tables"
            / f"{'paper-split-' * arena.published_split}table{number}-{arena.name}"
        )
        texts.append(sheet.markdown())
    return "\n".join(texts)


def _check(todo: Sequence[tuple[Trial, str]]) -> None:
    """Check the data, the CRF engine and the pretrained weights of every row, and report all."""
    from rsseg_tf.models.backbones.pretrained import check_weights

    problems, weights = (
        [],
        {(backbone_of(t.recipe), t.recipe.pretrained) for t, _ in todo if t.recipe.pretrained},
    )
    checks = [partial(trial.check, part) for trial, part in todo]
    for check in checks + [
        partial(check_weights, backbone, str(source), "--weights BACKBONE=FILE")
        for backbone, source in sorted(weights, key=str)
    ]:
        try:
            check()
        except InputError as error:
            problems.append(str(error))
    if problems:
        raise InputError("\n".join(["nothing was trained:", *dict.fromkeys(problems)]))


def _arenas(
    paper: Paper,
    options: Options,
    benchmarks: Mapping[str, Path],
    dataset: Path | None,
    seeds: Sequence[int],
) -> list[Arena]:
    changes = [f"{key}={value}" for key, value in options.overrides.items()]
    common = [f"Changed from the paper's recipe: {listing(changes, 20)}."] * bool(changes)
    common += [f"Scores are means over the seeds {listing(seeds, 20)}."] * (len(seeds) > 1)
    if dataset:
        data = load_dataset(dataset)
        name = re.sub(r"[^\w-]+", "_", data.name or data.path.absolute().parent.name)
        return [
            Arena(
                f"dataset-{name}",
                data,
                notes=(f"Run on {name}, not under the paper's protocol. {NOT_COMPARABLE}", *common),
            )
        ]
    if not benchmarks:
        file = options.out / "synthetic" / "dataset.yaml"
        data = load_dataset(
            file if file.exists() else write_town(file.parent, 128, train=2, test=2)
        )
        marks = (
            f"SMOKE TEST: synthetic data, small backbones, a few steps. {NOT_COMPARABLE}",
            *common,
        )
        return [Arena("synthetic", data, notes=marks, smoke=True)]
    arenas = []
    for name, path in benchmarks.items():
        data = load_dataset(path)
        if name not in paper.benchmarks:
            console.note(f"the paper has no table on {name}")
            continue
        if data.name != name:
            raise InputError(f"{data.path}: is not from `rsseg-tf prepare {name}`; use --dataset")
        protocol, spec = paper.benchmarks[name], BENCHMARKS[name]
        own = protocol.set.get("split_set")
        expected, found = spec.fsn if own else spec.official, data.with_splits(own).splits
        marks = tuple(f"Data: {line}." for line in data.notes if "derived" in line)
        if {k: set(v) for k, v in expected.items()} != {k: set(v) for k, v in found.items()}:
            marks += ("The splits are not the paper's: tiles are missing, excluded or moved.",)
        arenas.append(Arena(name, data, protocol, (*common, *marks, *protocol.notes)))
    return arenas


def _on_published_split(paper: Paper, arena: Arena, options: Options) -> Arena:
    console.note(WARNING)
    recipe = Trial(paper, arena, next(iter(paper.rows)), 0, options).recipe
    tiles = published_split(
        arena.dataset, recipe, options.out / "tiles" / f"{arena.name}-{recipe.tile}"
    )
    kept = [line for line in arena.notes if not arena.protocol or line not in arena.protocol.notes]
    return replace(arena, dataset=tiles, notes=(WARNING, *kept), published_split=True)
