"""Engines, the sliding window and export."""
