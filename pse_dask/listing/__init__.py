"""Step 1: from inputs, of whichever kind, to one `Source` for each image."""
