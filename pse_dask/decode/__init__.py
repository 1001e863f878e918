"""Step 3: from bytes to the pixels of a photo or a mask."""
