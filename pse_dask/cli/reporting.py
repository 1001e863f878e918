"""The command that shows results."""
