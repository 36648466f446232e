"""Feature extractors that return their levels by stride."""
