"""Whether each of a paper's claims held in our results."""

from collections.abc import Iterator, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
from scipy.special import stdtrit

from rsseg_tf.evaluation.differences import metric_of, paired_difference, unit_confusions
from rsseg_tf.experiments.jobs import ResultTable
from rsseg_tf.experiments.paper import SIZES, Claim, Paper, Reported
from rsseg_tf.experiments.report.tables import TITLES, digits_of, size_of

HELD, REVERSED, UNDECIDED, NOT_RUN = "held", "did not hold", "no difference shown", "not run"
ONE_SEED, SMOKE, SHRUNK = "none: one seed", "none: smoke test", "none: shrunk networks"
Seeds = Sequence[Mapping[str, Any]]


class ClaimResult(NamedTuple):
    claim: str
    comparison: str
    reported: str  # the difference that the paper prints
    ours: str
    verdict: str


def claim_results(
    paper: Paper, reported: Reported, result_table: ResultTable
) -> Iterator[ClaimResult]:
    """Judge the claims that rest on one table."""
    claims = [claim for claim in paper.claims if claim.table == result_table.number]
    results = result_table.results() if claims else {}
    for claim, other in ((each, row) for each in claims for row in each.against):
        scale, digits = digits_of(paper, claim.measure)
        place = (result_table.number, result_table.benchmark.name)
        printed = [
            reported.get((*place, row, result_table.table.labels[0], claim.measure))
            for row in (claim.row, other)
        ]
        theirs = ""
        if result_table.benchmark.protocol and printed[0] and printed[1]:
            theirs = f"{float(printed[0][0]) - float(printed[1][0]):+.{digits}f}"
        ours, verdict = "", NOT_RUN
        if claim.row in results and other in results:
            pair = results[claim.row], results[other]
            if claim.measure in SIZES:
                ours, verdict = _judge_size(claim, *pair, digits)
            else:
                ours, verdict = judge_score(*pair, result_table.table.labels[0], scale, digits)
            if result_table.benchmark.smoke:
                verdict = SMOKE
            elif claim.measure in SIZES and any(
                result_table.trials[row][0].has_smaller_backbone for row in (claim.row, other)
            ):
                verdict = SHRUNK
        labels = paper.rows[claim.row].label, paper.rows[other].label
        comparison = f"{TITLES[claim.measure]}: {labels[0]} minus {labels[1]}"
        yield ClaimResult(claim.text, comparison, theirs, ours, verdict)


def judge_score(
    favoured: Seeds, other: Seeds, labels: str, scale: int, digits: int
) -> tuple[str, str]:
    """A gain in accuracy counts if neither the choice of ground nor that of seeds explains it."""
    high, low = unit_confusions([[r["scores"] for r in x] for x in (favoured, other)], labels)[0]
    gain = paired_difference(low, high, "overall_accuracy")
    by_seed = metric_of(high.sum(1), "overall_accuracy") - metric_of(low.sum(1), "overall_accuracy")
    text = gain.text(scale, digits).partition(", no difference")[0]
    if (seeds := len(by_seed)) < 2:
        return text, ONE_SEED
    # Student's t, one-sided at 95 %. Two seeds that merely agree in sign do so half of the time.
    luck = stdtrit(seeds - 1, 0.95) * by_seed.std(ddof=1) / seeds**0.5
    ends = [gain.low or 0, gain.high or 0, by_seed.mean() - luck, by_seed.mean() + luck]
    signs = set(np.sign([*ends, *by_seed]))
    text += "; by seed " + ", ".join(f"{gap * scale:+.{digits}f}" for gap in by_seed)
    return text, HELD if signs == {1} else REVERSED if signs == {-1} else UNDECIDED


def _judge_size(claim: Claim, favoured: Seeds, other: Seeds, digits: int) -> tuple[str, str]:
    own, theirs = (size_of(results[0], claim.measure) for results in (favoured, other))
    if own is None or theirs is None:
        return "", NOT_RUN
    devices = {results[0].get("timing", {}).get("device") for results in (favoured, other)}
    if claim.measure == "milliseconds" and len(devices) > 1:
        return "timed on different devices", UNDECIDED
    better = own > theirs if claim.measure == "receptive_field" else own < theirs
    return f"{own - theirs:+.{digits}f}", HELD if better else REVERSED
