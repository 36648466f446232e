"""Sizes beyond which input is refused before any memory is set aside. See docs/limits.md."""

CLASSES = 255
BANDS = 64
SIDE = 1_000_000  # pixels
PIXELS = 200_000_000_000  # in one raster: 2,000 km2 at 10 cm
# Deflate packs an empty raster some 1,000 to 1; a large one packed tighter is only a header.
PIXELS_PER_BYTE, FROM_PIXELS = 2000, 1_000_000_000
TRAINING_PIXELS = 4_000_000_000  # in one scene that is trained on or inspected
BLOCK_BYTES = 1 << 30  # one strip or tile of a raster, which GDAL has to decode whole
WINDOW = 8192  # side of a tile or window
CONFIG_BYTES = 4 << 20
CONFIG_VALUES = 500_000  # with aliases expanded
CONFIG_DEPTH = 20
VECTOR_BYTES = 4 << 30
ANNOTATION_BYTES = 512 << 20  # COCO or LabelMe, which are parsed whole
TABLE_BYTES = 64 << 20  # of a CSV file of points, or a list of names
ANNOTATION_MASK = 1 << 28  # pixels around one run-length or picture mask
CHECK_POINTS, SUGGESTIONS = 100_000, 500
REQUEST_BYTES, STROKE_POINTS, NAME_LETTERS = 1 << 20, 10_000, 80  # on the page of `label`
ENLARGE, SHRINK = 16, 256  # how many times an image is resampled at the most
DOWNLOAD_BYTES = 4 << 30  # of a file that is fetched whole
INDEX_BYTES = 64 << 20  # of the page that lists a folder on a web server
MODEL_BYTES = 4 << 30  # unpacked
ARCHIVE_BYTES = 200 << 30  # unpacked, all nested archives together
ARCHIVE_MEMBERS = 100_000
ARCHIVE_DEPTH = 4
