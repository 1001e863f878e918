"""Fit and score the ranking of `propose --all-objects`."""
