"""The files that make up a scene: an image with its height and label."""

from dataclasses import dataclass
from pathlib import Path

HEIGHTS = ("dsm", "ndsm")  # in the order of their channels


@dataclass(frozen=True)
class VectorLabel:
    """Polygons whose class is in `field`, or is `burn`. Elsewhere: `background`, or ignored."""

    path: Path
    field: str | None = None
    burn: str | None = None
    background: str | None = None
    layer: str | None = None


Label = Path | VectorLabel


def label_path(label: Label) -> Path:
    return label.path if isinstance(label, VectorLabel) else label


@dataclass(frozen=True)
class Scene:
    id: str
    image: tuple[Path, ...]
    label: Label | None = None
    eroded_label: Label | None = None
    dsm: Path | None = None
    ndsm: Path | None = None

    @property
    def inputs(self) -> list[Path]:
        """The image and height files."""
        return [*self.image, *(path for path in (self.dsm, self.ndsm) if path)]

    @property
    def files(self) -> list[Path]:
        labels = [label_path(label) for label in (self.label, self.eroded_label) if label]
        return self.inputs + labels
