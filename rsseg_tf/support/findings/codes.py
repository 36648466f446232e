"""Every kind of finding, with its meaning. docs/findings.md is generated from this."""

from typing import Literal, NamedTuple

Level = Literal["note", "stop"]


class Code(NamedTuple):
    level: Level
    meaning: str
    can_silence: bool = True


_FINAL_STOPS = {
    "incomplete-dataset": "The `train` split, a label or a height is missing.",
    "shared-ground": "Parts of one image are in two splits.",
    "unreadable": "A file is missing, damaged or does not fit.",
}
_STOPS = {
    "absent-class": "The training labels lack a class.",
    "adjoining-tiles": "Tiles of several dates keep objects from being joined.",
    "band-guess": "A band's name does not fit its position.",
    "biased-points": "Check points are no fair sample of this map.",
    "class-values": "A raster's numbers could stand for other classes.",
    "code-page": "Text is not Unicode, and looks garbled as Windows-1252.",
    "covered-labels": "Shapes or layers hide those of another class.",
    "doubtful-field": "Several fields could hold the class.",
    "flat-ground": "Flat black or white pixels could be nodata or ground.",
    "ignored-input": "An option or field that would change the result cannot be used.",
    "missing-values": "Much of a band or height is missing.",
    "misspelt-class": "A rare class has nearly the name of a common one.",
    "nothing-left": "All of the training ground is also held out.",
    "objects-elsewhere": "No object of a file belongs to a scene that is scored.",
    "odd-height": "A height is implausible, such as a DSM given as an nDSM.",
    "odd-pixel-size": "The pixel size is too far from the model's to resample.",
    "other-pixels": "A stopped run's scenes now decode differently.",
    "other-values": "Units, bands or heights are unlike the model's or the other scenes'.",
    "partial-labels": "Unlabelled ground would be learnt as background.",
    "points-off-image": "Points in pixels lie outside their picture.",
    "scattered-objects": "A class of objects has only scattered samples, and no complete labels.",
    "same-ground": "Maps or objects differ on the same ground, as two dates do.",
    "shifted-labels": "Labels fit their image far better when moved or flipped.",
    "skipped-shapes": "Lines or points have no width.",
    "turned-photo": "Labels may follow a photograph as stored or as displayed.",
}
_NOTES = {
    "band-order": "Bands are picked or reordered by their names or colour tags.",
    "border": "A flat border or masked patch is read as nodata.",
    "box-outline": "Objects without an outline are read as their boxes.",
    "class-field": "This says which field, or which layers, name the classes.",
    "class-spelling": "Names that differ only in case count as one class.",
    "counted-once": "Ground or objects that several files share count once.",
    "duplicate-scene": "Copies of held-out pictures are left out of training.",
    "empty-class": "Shapes have no class, so their ground is ignored.",
    "few-points": "Check points are few, so the intervals are wide.",
    "fill-value": "An untagged value such as -9999 is read as nodata.",
    "flat-band": "A band is constant, or hardly varied in training.",
    "foreign-points": "Points from elsewhere are assumed to be random.",
    "inexact-labels": "Some label pixels match no class exactly.",
    "label-reading": "This says how labels, a table or a map were read.",
    "layout": "Files are taken for bands, dates, a height or an area.",
    "no-shapes": "No shape lies on some images, which are all background.",
    "resampled": "An image is brought to another grid or pixel size.",
    "self-trained": "A model has learnt from scored imagery, without labels.",
    "small-holes": "Missing values are filled, or become nodata.",
    "split-overlap": "Ground that is also held out is left out of training.",
    "unpredicted": "Labelled ground is empty in a map, and counts as wrong.",
    "unscored-points": "Classes with points are not scored without their file of objects.",
    "unused-input": "A file, layer, sample or option is not needed.",
    "unused-scene": "A scene is in no split, or joined one after the run began.",
    "value-scale": "Values are converted from another bit depth or scale.",
}
CODES = (
    {name: Code("stop", meaning) for name, meaning in _STOPS.items()}
    | {name: Code("stop", meaning, can_silence=False) for name, meaning in _FINAL_STOPS.items()}
    | {name: Code("note", meaning) for name, meaning in _NOTES.items()}
)
