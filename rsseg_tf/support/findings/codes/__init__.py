"""Every kind of finding. docs/findings.md is generated from this."""

from rsseg_tf.support.findings.codes import bands, files, labels, splits, tables, values
from rsseg_tf.support.findings.codes.code import Level

__all__ = ["CODES", "Level"]

_TOPICS = (files, bands, values, labels, splits, tables)
CODES = dict(sorted(item for topic in _TOPICS for item in topic.CODES.items()))
