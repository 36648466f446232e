"""The dataset file, its scenes and their reader, the cache and statistics."""
