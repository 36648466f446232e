"""Reproduce the tables of the dual_path paper. See --help and docs/experiments.md."""

from pathlib import Path

from rsseg_tf.cli.experiment import main

if __name__ == "__main__":
    main(Path(__file__).absolute().parent)
