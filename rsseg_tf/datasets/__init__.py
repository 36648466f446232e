"""The dataset file, the cache of decoded scenes, ISPRS and the synthetic town."""
