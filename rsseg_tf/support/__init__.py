"""YAML, the console, safe outputs, threads and limits: helpers that know nothing of imagery."""
