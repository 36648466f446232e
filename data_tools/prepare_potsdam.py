"""The same as `rsseg-tf prepare potsdam DOWNLOAD --out DIR`."""

import sys

from rsseg_tf.cli import main

if __name__ == "__main__":
    main(["prepare", "potsdam", *sys.argv[1:]])
