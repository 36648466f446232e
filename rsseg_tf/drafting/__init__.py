"""`init` and `inspect`: drafting a dataset file, and checking one."""
