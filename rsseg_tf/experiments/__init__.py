"""The papers' tables: what the scripts in experiments/ run."""

from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

from rsseg_tf.errors import InputError
from rsseg_tf.support.outputs import StrPath, as_path


def reproduce(
    paper: StrPath,
    out: StrPath | None = None,
    *,
    potsdam: StrPath | None = None,
    vaihingen: StrPath | None = None,
    dataset: StrPath | None = None,
    smoke: bool = False,
    add_models: Sequence[str] = (),
    rows: Sequence[str] = (),
    tables: Sequence[str | float] = (),
    seeds: Sequence[int] = (0,),
    split: str = "official",
    hours: float | None = None,
    overrides: Mapping[str, Any] | None = None,
    weights: Mapping[str, StrPath] | None = None,
    engine: str = "auto",
    scheduler: str | None = None,
    gpu_memory: float | None = None,
    silence: Sequence[str] = (),
    overwrite: bool = False,
) -> str:
    """Train and score a paper's rows as its script does, and return the tables as Markdown.

    `paper` is the script's folder, or its name, such as "aspp_decoder". `add_models` names networks
    of `models.register`, which may be defined in a notebook. Each becomes a row of the tables.
    `overrides` sets recipe keys for every row. The other keywords are the script's options.
    """
    from rsseg_tf.experiments.runner import Selection, run_paper
    from rsseg_tf.experiments.trials import Options

    folder, isprs = _folder_of(paper), {"potsdam": potsdam, "vaihingen": vaihingen}
    files = {backbone: str(source) for backbone, source in (weights or {}).items()}
    target = as_path(out or Path("runs", folder.name))
    options = Options(target, overrides or {}, files, engine, overwrite, gpu_memory, scheduler)
    selection = Selection(
        {name: as_path(path) for name, path in isprs.items() if path}, dataset, smoke,
        _names(rows), _names(tables), sorted(set(seeds)), split, hours, _names(add_models),
    )  # fmt: skip
    outcome = run_paper(folder, options, selection, silence)
    if outcome.failure:
        raise outcome.failure
    return outcome.tables


def _names(given: Sequence[str | float]) -> list[str]:
    return [str(given)] if isinstance(given, str | int | float) else list(map(str, given))


def _folder_of(paper: StrPath) -> Path:
    """The scripts are in the repository, and are not installed with the package."""
    roots = [Path.cwd(), *Path.cwd().parents, Path(__file__).parents[2]]
    for folder in (as_path(paper), *(root / "experiments" / paper for root in roots)):
        if (folder / "rows.yaml").is_file():
            return folder.absolute()
    raise InputError(
        f"{paper}: has no rows.yaml; give a paper's folder in the repository, such as "
        "experiments/aspp_decoder"
    )
