"""What `init` says of the draft that it has written."""

from collections.abc import Sequence
from pathlib import Path

import numpy as np

from rsseg_tf.audit.checks import audit_scenes
from rsseg_tf.datasets.dataset import load_dataset
from rsseg_tf.datasets.places import overlapping_pairs
from rsseg_tf.drafting.census import Census
from rsseg_tf.drafting.splits import Proposal
from rsseg_tf.errors import listing
from rsseg_tf.raster.scene import label_files
from rsseg_tf.support.console import note, note_all
from rsseg_tf.support.findings.finding import Finding
from rsseg_tf.vector.shapes.annotations import read_annotations

SPREAD = 0.7  # shapes that span less of an image than this may be a partial labelling
MOSTLY = 0.9  # of the ground; with more background, the shapes of several classes may be samples


def note_audit(draft: Path, censuses: Sequence[Census]) -> None:
    dataset = load_dataset(draft)
    totals = np.sum([census.counts.sum(0) for census in censuses], 0)
    if empty := [name for name, n in zip(dataset.table.names, totals, strict=True) if not n]:
        remark = "they are covered by others, or lie off the images; remove them from `classes`"
        note(Finding("absent-class", f"these classes have no pixel: {listing(empty)}; {remark}"))
    note_all(audit_scenes(dataset, list(dataset.scenes.values())))


def note_partial_labels(censuses: Sequence[Census]) -> None:
    """Among many tiles some are sparse by chance, so it is their mean that counts."""
    spreads = {census.place.scene.id: census.spread for census in censuses}
    sparse = [f"{name} ({share:.0%})" for name, share in spreads.items() if share < SPREAD]
    picture_by_picture = read_annotations(label_files(censuses[0].place.scene.label)[0])
    few, totals = len(censuses) < 7, np.sum([census.counts.sum(0) for census in censuses], 0)
    if len(totals) > 2 and (rest := totals[0] / totals.sum()) > MOSTLY and not picture_by_picture:
        remark = "If the shapes are only examples of their classes, pass --samples"
        note(
            Finding(
                "partial-labels",
                f"warning: {rest:.0%} of the ground will be learnt as background. {remark}",
            )
        )
    if sparse and (few or (not picture_by_picture and 2 * len(sparse) > len(censuses))):
        note(
            Finding(
                "partial-labels",
                f"warning: the labels cover only a part of {listing(sparse, 3)}, and the rest "
                "will be learnt as background. If you labelled only that part, outline it and "
                "pass --area",
            )
        )


def note_splits(proposal: Proposal, censuses: Sequence[Census]) -> None:
    blocks = {scene.id: len(scene.blocks) or 1 for scene in proposal.scenes}
    unit = "blocks" if any(scene.blocks for scene in proposal.scenes) else "scenes"
    sizes = (f"{sum(map(blocks.__getitem__, ids))} {name}" for name, ids in proposal.splits.items())
    note(f"{len(censuses)} image(s), split by {unit}: {', '.join(sizes)}")
    homes = {scene_id: name for name, ids in proposal.splits.items() for scene_id in ids}
    if left := [scene.id for scene in proposal.scenes if scene.id not in homes]:
        note(
            Finding(
                "unused-scene",
                f"{len(left)} scene(s) are in no split, as the dataset file explains: "
                f"{listing(left)}",
            )
        )
    if missing := [name for name in ("val", "test") if name not in proposal.splits]:
        note(
            f"there is no {' or '.join(missing)} split; to check the model, add one under `splits`"
        )
    ids = [census.place.scene.id for census in censuses]
    pairs = overlapping_pairs([census.place for census in censuses])
    if any(len({homes.get(ids[index]) for index in pair} - {None}) > 1 for pair in pairs):
        note(
            Finding(
                "split-overlap",
                "warning: the given splits overlap on the ground; `inspect` lists where",
            )
        )
