"""Files at https:// and s3:// URLs, which stand wherever an input's path does.

GDAL's own /vsicurl and /vsis3 are not used. They mix the bytes of two versions of a file that is
replaced while it is read, and they print a URL's signature in their errors. They also serve
only GDAL, while dataset files and models have URLs too.
"""
