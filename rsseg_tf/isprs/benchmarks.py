"""The ISPRS 2D benchmarks: their tiles, splits and file names."""

import re
from dataclasses import dataclass

Splits = dict[str, list[str]]


@dataclass(frozen=True)
class IsprsBenchmark:
    pixel_size: float  # metres
    metres_per_ndsm_level: float | None
    official: Splits
    fsn_val: list[str]
    fsn_test: list[str]
    # For each kind of file, its name; the groups are the tile's numbers.
    names: dict[str, str]
    example_image: str

    @property
    def ids(self) -> list[str]:
        return self.official["train"] + self.official["test"]

    @property
    def fsn(self) -> Splits:
        """Pan et al., 4.1: all three splits come from the official training tiles."""
        train = [i for i in self.official["train"] if i not in self.fsn_val + self.fsn_test]
        return {"train": train, "val": self.fsn_val, "test": self.fsn_test}

    def identify(self, file_name: str) -> tuple[str, str] | None:
        """Return a file's kind and tile id. Height files pad their numbers, and others do not."""
        for kind, pattern in self.names.items():
            if match := re.fullmatch(pattern, file_name, re.IGNORECASE):
                return kind, "_".join(str(int(number)) for number in match.groups())
        return None


_TOP, _DSM = r"top_potsdam_(\d+)_(\d+)", r"dsm_potsdam_(\d+)_(\d+)"
BENCHMARKS = {
    "potsdam": IsprsBenchmark(
        pixel_size=0.05,
        metres_per_ndsm_level=0.1,
        official={
            "train": [f"{row}_{n}" for row in (2, 3, 4, 5) for n in (10, 11, 12)]
            + [f"{row}_{n}" for row in (6, 7) for n in range(7, 13)],
            "test": ["2_13", "2_14", "3_13", "3_14"]
            + [f"{row}_{n}" for row in (4, 5, 6) for n in (13, 14, 15)]
            + ["7_13"],
        },
        fsn_val=["5_10", "6_7", "6_12", "7_10"],
        fsn_test=["2_12", "4_10", "5_11", "7_11"],
        names={
            "rgbir": rf"{_TOP}_RGBIR\.tif",
            "rgb": rf"{_TOP}_RGB\.tif",
            "irrg": rf"{_TOP}_IRRG\.tif",
            "label": rf"{_TOP}_label\.tif",
            "eroded_label": rf"{_TOP}_label_noBoundary\.tif",
            "dsm": rf"{_DSM}\.tif",
            "ndsm": rf"{_DSM}_normalized_lastools\.jpg",
            "other_ndsm": rf"{_DSM}_normalized_ownapproach\.jpg",
        },
        example_image="top_potsdam_2_10_RGBIR.tif",
    ),
    "vaihingen": IsprsBenchmark(
        pixel_size=0.09,
        metres_per_ndsm_level=None,  # its unit is not documented, so its values are kept
        official={
            "train": [str(n) for n in (1, 3, 5, 7, 11, 13, 15, 17, 21, 23, 26, 28, 30, 32, 34, 37)],
            "test": [
                str(n) for n in (2, 4, 6, 8, 10, 12, 14, 16, 20, 22, 24, 27, 29, 31, 33, 35, 38)
            ],
        },
        fsn_val=["17", "34", "37"],
        fsn_test=["3", "11", "32"],
        names={
            "irrg_or_label": r"top_mosaic_09cm_area(\d+)(?: ?\(\d+\))?\.tif",
            "eroded_label": r"top_mosaic_09cm_area(\d+)_noBoundary\.tif",
            "dsm": r"dsm_09cm_matching_area(\d+)\.tif",
            "ndsm": r"dsm_09cm_matching_area(\d+)_normalized\.jpg",
        },
        example_image="top_mosaic_09cm_area1.tif",
    ),
}
