"""The commands that turn maps into objects and files."""
