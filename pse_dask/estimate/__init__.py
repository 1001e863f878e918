"""Step 4: from a photo to its saliency map. Arrays in, arrays out."""
