"""Every object in a photo, as ranked masks. `search.py` strings the steps together."""
