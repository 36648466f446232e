"""The ISPRS benchmarks, and turning their download into a dataset."""
