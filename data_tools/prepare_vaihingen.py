"""The same as `rsseg-tf prepare vaihingen DOWNLOAD --out DIR`."""

import sys

from rsseg_tf.cli import main

if __name__ == "__main__":
    main(["prepare", "vaihingen", *sys.argv[1:]])
