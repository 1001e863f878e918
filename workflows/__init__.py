"""Runnable recipes. Start each from the checkout's root: `python -m workflows.NAME --help`."""
