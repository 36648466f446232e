"""The papers' scripts at their real size, on a synthetic download:  python -m tests.rehearsal DIR

Each paper's own network takes three steps at its tile size and batch, fitted as for a card of
11 GiB, and maps one tile of 6000 px. This needs 14 GB of memory and 8 GB of disk. The same command
goes on after a stop.
"""

import subprocess
import sys
from pathlib import Path

import rsseg_tf
from tests import isprs_archives
from tests.support import ROOT

# A training tile, FSN's validation and test tiles, and an official test tile with its short DSM.
TILES = "2_10 5_10 2_12 3_13"
WEIGHTS = {
    "resnet101": ("ResNet101", "resnet101_weights_tf_dim_ordering_tf_kernels_notop.h5"),
    "vgg16": ("VGG16", "vgg16_weights_tf_dim_ordering_tf_kernels_notop.h5"),
}
COMMON = "--steps 3 --set validation_pixels=1000000 --gpu-memory 11"
PAPERS = {
    "dual_path": "--table 3 --row dual_path --row bisenet",
    "aspp_decoder": "--table 7 --row superpixel_crf",
    "subpixel_spp": "--row subpixel_spp",
    # Its own overlap of 0.75 would take 13 times as many windows.
    "fsn": "--table 6 --table 8 --row fsn --set predict.overlap=0",
}


def rehearse(folder, papers):
    folder.mkdir(parents=True, exist_ok=True)
    if not (folder / "potsdam/dataset.yaml").exists():
        archives = isprs_archives.potsdam_archives(TILES, 6000)
        download = isprs_archives.write_download(folder / "Potsdam.zip", archives)
        del archives
        rsseg_tf.prepare("potsdam", download, folder / "potsdam")
        download.unlink()
    flags = ["--potsdam", folder / "potsdam", *COMMON.split()]
    for backbone, (application, name) in WEIGHTS.items():
        if not (folder / name).exists():
            from tests.imagenet_files import write_weights

            write_weights(folder / name, application)
        flags += ["--weights", f"{backbone}={folder / name}"]
    for paper in papers:
        script = ROOT / "experiments" / paper / "run.py"
        own = ["--out", folder / paper, *PAPERS[paper].split()]
        subprocess.run([sys.executable, script, *flags, *own], check=True)


if __name__ == "__main__":
    rehearse(Path(sys.argv[1]).absolute(), sys.argv[2:] or PAPERS)
