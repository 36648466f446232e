"""The name under which `predict` imports `FeatureFile`."""

from rsseg_tf.vector.polygons.feature_file import FeatureFile

PolygonFile = FeatureFile
