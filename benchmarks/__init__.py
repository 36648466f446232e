"""The figures of accuracy.md, claims.md and performance.md in docs/."""
