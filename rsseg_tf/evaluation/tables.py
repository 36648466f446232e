"""Scores as rows of text, for the terminal and the report."""

import math
from collections.abc import Callable, Mapping
from typing import Any

from rsseg_tf.evaluation.object_matches import OUTCOMES
from rsseg_tf.evaluation.scores import MEASURES, POINT_OUTCOMES
from rsseg_tf.support.console import table

HEADER = ("class", "precision", "recall", "F1", "IoU", "pixels")
LISTED_SCENES = 12  # in the terminal, by their error of the count


def figure(value: float | None) -> str:
    return "absent" if value is None else f"{value:.4f}"


def class_rows(scores: Mapping[str, Any]) -> list[list[str]]:
    """Return a row for each class, then the means."""
    rows = [
        [name, *(figure(entry[m]) for m in MEASURES), f"{entry['pixels']:,}"]
        for name, entry in scores["classes"].items()
    ]
    means = {"mean": ""}
    if "mean_f1_without_clutter" in scores:
        means = {"mean with clutter": "", "mean without clutter": "_without_clutter"}
    for label, suffix in means.items():
        rows.append([label, *(figure(scores[f"mean_{m}{suffix}"]) for m in MEASURES), ""])
    return rows


def headings(result: Mapping[str, Any]) -> dict[str, str]:
    if "full" not in result:
        return {}
    return {"full": "Full labels", "eroded": f"Labels eroded by {result['eroded_by']}"}


def further_tables(result: Mapping[str, Any]) -> dict[str, tuple[str, list[list[str]]]]:
    """Return the tables of areas, objects and points that there are: a heading and all rows."""
    found = {}
    if areas := result.get("areas"):
        rows = [[name, *(f"{value:,.1f}" for value in own.values())] for name, own in areas.items()]
        found["areas"] = "Scored area, in m2", [["class", "true", "predicted"], *rows]
    if objects := result.get("objects"):
        counts = ("true", "predicted", *OUTCOMES)
        rows = [
            [name, *(figure(own[m]) for m in MEASURES[:3]), *(f"{own[key]:,}" for key in counts)]
            for name, own in objects.items()
        ]
        source = (
            result["objects_from"] or "the maps' regions (for those of predict, pass --objects)"
        )
        found["objects"] = (
            f"Objects at an IoU of 0.5, from {source}",
            [[*HEADER[:4], *counts], *rows],
        )
    for number, (name, own) in enumerate(result.get("points", {}).items()):
        heading = (
            f"Points of {name}, matched one to one within {own['within']:g} {own['unit']}, "
            f"from {result['objects_from']}"
        )
        found[f"points-{number}"] = heading, _point_rows(own, result["resampled"])
    return found


def _percent(share: float) -> str:
    return f"{100 * share:+.1f} %"


def _point_rows(scores: Mapping[str, Any], resampled: Mapping[str, Any]) -> list[list[str]]:
    intervals = scores["intervals"] or {}

    def row(label: str, key: str, spell: Callable[[float], str] = "{:,}".format) -> list[str]:
        value = "undefined" if scores[key] is None else spell(scores[key])
        return [label, value, " to ".join(map(spell, intervals.get(key) or ()))]

    over = f"95 % interval, over {resampled['count']} {resampled['unit']}"
    return [
        ["score", "value", over if intervals else "too little ground for intervals"],
        *(row(label, key, figure) for label, key in zip(HEADER[1:4], MEASURES, strict=False)),
        row(f"error of position (RMSE), {scores['unit']}", "rmse", "{:.2f}".format),
        *(row(key, key) for key in (*POINT_OUTCOMES, "true", "predicted")),
        row("error of the count", "count_error", "{:+,.0f}".format),
        row("as a share of the true count", "relative_count_error", _percent),
    ]


def scene_point_rows(result: Mapping[str, Any]) -> list[list[str]]:
    """Return the header, and a row for each scene and class, the worst count first."""
    entries = [
        (scene_id, name, own)
        for scene_id, scene in result["scenes"].items()
        for name, own in scene["points"].items()
    ]
    entries.sort(key=lambda entry: -abs(entry[2]["count_error"]))
    counts = ("true", "predicted")
    return [
        ["scene", "class", *counts, "error of the count", "F1"],
        *(
            [
                scene_id,
                name,
                *(f"{own[key]:,}" for key in counts),
                f"{own['count_error']:+,}",
                figure(own["f1"]),
            ]
            for scene_id, name, own in entries
        ),
    ]


def _with_interval(found: Mapping[str, float] | None, digits: int) -> str:
    """The ends are rounded outwards, so that no interval looks narrower than it is."""
    if not found:
        return "unknown"
    low, high = (round(found[end] * 10**digits, 6) for end in ("low", "high"))
    numbers = found["value"], math.floor(low) / 10**digits, math.ceil(high) / 10**digits
    return "{} ({} to {})".format(*(f"{number:,.{digits}f}" for number in numbers))


def estimate_rows(estimate: Mapping[str, Any]) -> list[list[str]]:
    """Return the header, and a row for each class."""
    header = ["class", "points", "user's accuracy", "producer's accuracy", "share of the ground"]
    rows, areas = [], estimate["area_m2"]
    for name, count in estimate["points"].items():
        keys = ("users_accuracy", "producers_accuracy", "share")
        rows.append([name, str(count), *(_with_interval(estimate[key][name], 3) for key in keys)])
        if areas:
            rows[-1] += [_with_interval(areas[name], 0), f"{estimate['mapped_m2'][name]:,.0f}"]
    return [[*header, "area, m2", "on the map, m2"] if areas else header, *rows]


def _accuracy_and_kappa(scores: Mapping[str, Any]) -> str:
    kappa = "undefined" if scores["kappa"] is None else figure(scores["kappa"])
    return f"accuracy {figure(scores['overall_accuracy'])}, kappa {kappa}"


def _format_estimate(result: Mapping[str, Any]) -> str:
    scores, (header, *rows) = result["full"], estimate_rows(result["estimate"])
    return (
        f"Of {scores['pixels']:,} points: {_accuracy_and_kappa(scores)}\n\n"
        "Estimated for the whole map, with 95 % intervals: overall accuracy "
        f"{_with_interval(result['estimate']['accuracy'], 3)}\n{table(header, rows)}"
    )


def format_scores(result: Mapping[str, Any]) -> str:
    if "estimate" in result:
        return _format_estimate(result)
    parts = []
    for kind, heading in headings(result).items():
        scores = result[kind]
        summary = f"overall {_accuracy_and_kappa(scores)}, {scores['pixels']:,} px"
        if empty := sum(scores.get("unpredicted", ())):
            summary += f", of which {empty:,} are empty in the maps and so wrong"
        parts.append(f"{heading}: {summary}\n{table(HEADER, class_rows(scores))}")
    for heading, (header, *rows) in further_tables(result).values():
        parts.append(f"{heading}\n{table(header, rows)}")
    if "points" in result and len(result["scenes"]) > 1:
        header, *rows = scene_point_rows(result)
        heading = "Counts by scene"
        if len(rows) > LISTED_SCENES:
            heading += f": the {LISTED_SCENES} largest errors (--json and --report give all)"
        parts.append(f"{heading}\n{table(header, rows[:LISTED_SCENES], left=2)}")
    return "\n\n".join(parts)
