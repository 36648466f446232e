"""Where each scene's map goes."""

from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

from rsseg_tf.errors import InputError
from rsseg_tf.raster.maps.writer import check_map_name
from rsseg_tf.raster.reading.files import RASTER_SUFFIXES
from rsseg_tf.raster.reading.stamps import local_inputs
from rsseg_tf.raster.scene import Scene
from rsseg_tf.support.console import progress
from rsseg_tf.support.remote.remote_file import InputPath, RemoteFile


@dataclass(frozen=True)
class Job:
    scene: Scene
    map: Path
    probabilities: Path | None

    @property
    def outputs(self) -> list[Path]:
        return [self.map, *([self.probabilities] if self.probabilities else [])]


def names_a_file(out: Path) -> bool:
    return out.suffix.lower() in RASTER_SUFFIXES and not out.is_dir()


def plan_jobs(scenes: Sequence[Scene], out: Path, probabilities: Path | None) -> list[Job]:
    """Give each scene its outputs: the files named, or DIR/<scene id>.tif."""

    def target(place: Path, scene: Scene) -> Path:
        if not names_a_file(place):
            return place / f"{scene.id}.tif"
        if len(scenes) > 1:
            raise InputError(f"{place}: {len(scenes)} scenes need a folder, not a file name")
        check_map_name(place)
        return place

    return [Job(s, target(out, s), probabilities and target(probabilities, s)) for s in scenes]


def check_jobs(jobs: Sequence[Job], files: Sequence[InputPath]) -> None:
    """Refuse outputs that are each other, or are read for any of the `files`."""
    inputs = {path.resolve() for path in files if not isinstance(path, RemoteFile)}
    # Finding what a file reads means opening it, and can only find what is there.
    if any(path.exists() for job in jobs for path in job.outputs):
        with progress("checking file names", len(files)) as advance:
            for file in files:
                inputs.update(path.resolve() for path in local_inputs([file]))
                advance()
    for job in jobs:
        if len({path.resolve() for path in job.outputs}) < len(job.outputs):
            raise InputError(f"{job.map}: --out and --probabilities must differ")
        for path in job.outputs:
            if path.resolve() in inputs:
                raise InputError(f"{path}: is an input of this command; write somewhere else")
