"""Writing what is finished so far: the tables as files, and one page with claims and figures."""

import base64
import io
import json
from collections.abc import Callable, Iterator, Sequence
from functools import partial
from pathlib import Path
from typing import NamedTuple

from filelock import FileLock
from jinja2 import Environment, PackageLoader, StrictUndefined
from PIL import Image

from rsseg_tf.errors import InputError
from rsseg_tf.experiments.benchmarks import Benchmark
from rsseg_tf.experiments.jobs import JobList, ResultTable, ScoringJob
from rsseg_tf.experiments.paper import SIZE_PART, Paper, Reported
from rsseg_tf.experiments.report import figures
from rsseg_tf.experiments.report.claims import claim_results
from rsseg_tf.experiments.report.tables import FormattedTable, format_table, shown_classes
from rsseg_tf.plots import save_figure
from rsseg_tf.saved.runs import read_json
from rsseg_tf.support.outputs import write_text

PAGE = "report.html"
LARGEST_PNG = 250_000  # bytes; a larger figure is a photograph, and goes into the page as JPEG


class FigureSpec(NamedTuple):
    name: str
    caption: str
    jobs: Sequence[ScoringJob]
    draw: Callable[[Sequence[ScoringJob]], figures.Drawn]


def output_lock(out: Path) -> FileLock:
    """Return the lock under which the processes that share `out` write what they share."""
    (out / "status").mkdir(parents=True, exist_ok=True)
    return FileLock(out / "status" / "shared.lock")


def publish(paper: Paper, reported: Reported, job_list: JobList, out: Path) -> str:
    """Write the tables that were asked for and the page, and return those tables as Markdown."""
    loader = PackageLoader("rsseg_tf", "experiments/report")
    templates = Environment(loader=loader, autoescape=True, undefined=StrictUndefined)
    texts, sections = [], out / "status" / "sections"
    with output_lock(out):
        for benchmark in job_list.benchmarks:
            own = [each for each in job_list.result_tables if each.benchmark is benchmark]
            tables = [format_table(paper, each, reported) for each in own]
            for each, table in zip(own, tables, strict=True):
                if each.asked:
                    prefix = "paper-split-" if benchmark.published_split else ""
                    table.write(out / "tables" / f"{prefix}table{each.number}-{benchmark.name}")
                    texts.append(table.markdown())
            if not benchmark.scene_box:
                # Kept apart, as another process may have been given the other benchmark.
                section = _section(templates, paper, reported, own, tables, out)
                write_text(sections / f"{benchmark.folder_name}.html", section)
        if parts := sorted(sections.glob("*.html")):
            content = {path.stem: path.read_text(encoding="utf-8") for path in parts}
            page = templates.get_template("page.html").render(title=paper.title, sections=content)
            write_text(out / PAGE, page)
    return "\n".join(texts)


def _section(
    templates: Environment,
    paper: Paper,
    reported: Reported,
    result_tables: Sequence[ResultTable],
    tables: Sequence[FormattedTable],
    out: Path,
) -> str:
    benchmark = result_tables[0].benchmark
    return templates.get_template("section.html").render(
        benchmark=benchmark,
        claim_results=[
            found for each in result_tables for found in claim_results(paper, reported, each)
        ],
        tables=tables,
        figures=[_drawn(spec, benchmark, out) for spec in _figure_specs(paper, result_tables)],
    )


def _drawn(spec: FigureSpec, benchmark: Benchmark, out: Path) -> dict[str, str]:
    """Return a figure's caption and picture; it is drawn again only when its results change."""
    name = f"{benchmark.folder_name}-{spec.name}"
    path, record = out / "figures" / f"{name}.png", out / "status" / "figures" / f"{name}.json"
    files = [trial.file(part) for trial, part in spec.jobs]
    basis = [[file.name, file.stat().st_mtime_ns] for file in files if file.exists()]
    if (known := read_json(record)).get("basis") != basis or not path.exists():
        try:
            figure, place = spec.draw(spec.jobs)
        except (InputError, OSError) as error:  # the maps may have been deleted to make room
            return {"caption": f"{spec.caption} It could not be drawn: {error}", "source": ""}
        save_figure(figure, path)
        write_text(record, json.dumps(known := {"basis": basis, "place": place}))
    kind, content = "png", path.read_bytes()
    if len(content) > LARGEST_PNG:
        with Image.open(path) as picture:
            picture.convert("RGB").save(sink := io.BytesIO(), "jpeg", quality=88, subsampling=0)
        kind, content = "jpeg", sink.getvalue()
    return {
        "caption": spec.caption + (f" It shows {known['place']}." if known["place"] else ""),
        "source": f"data:image/{kind};base64,{base64.b64encode(content).decode()}",
    }


def _figure_specs(paper: Paper, result_tables: Sequence[ResultTable]) -> Iterator[FigureSpec]:
    """Yield the figures that the finished rows allow. Maps and curves are the first seed's."""
    finished: dict[tuple[ScoringJob, ...], ResultTable] = {}
    for each in (each for each in result_tables if each.part != SIZE_PART):
        jobs = tuple(ScoringJob(each.trials[row][0], each.part) for row in each.results())
        if jobs and (jobs not in finished or len(finished[jobs].trials) == 1):
            finished[jobs] = each
    every = list(dict.fromkeys(job for jobs in finished for job in jobs))
    plain = {job.trial.run: job for job in every if not job.trial.method}

    for job in every:
        if (job.trial.row, job.part) == (paper.own_row, "test"):
            caption = f"{job.trial.label}: a whole scene, with its errors in red."
            yield FigureSpec("scene", caption, [job], figures.whole_scene)
    for jobs, each in finished.items():
        if len(each.trials) > 1 and (len(jobs) > 1 or len(every) == 1):
            heading, name = each.table.heading(each.number), f"table{each.number}"
            caption = f"The methods of {heading}, side by side."
            yield FigureSpec(f"{name}-maps", caption, jobs, figures.side_by_side)
            caption = (
                f"Our errors by class for the methods of {heading}, on full labels. A cross marks "
                "a class that was never mapped, or that the truth lacks."
            )
            seeds = [
                ScoringJob(trial, each.part) for job in jobs for trial in each.trials[job.trial.row]
            ]
            draw = partial(figures.error_bars, names=shown_classes(paper, each))
            yield FigureSpec(f"{name}-errors", caption, seeds, draw)
    for job in every:
        if job.trial.method == "superpixel-crf" and job.trial.run in plain:
            caption, pair = "The stages of the superpixel CRF.", [plain[job.trial.run], job]
            yield FigureSpec("superpixels", caption, pair, figures.superpixel_stages)
    if plain:
        caption = "Training curves. Accuracy is drawn where the data has a validation split."
        yield FigureSpec("curves", caption, list(plain.values()), figures.training_curves)
