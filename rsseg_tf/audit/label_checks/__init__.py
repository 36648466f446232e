"""The single checks of labels, which `audit/labels.py` runs and weighs."""
