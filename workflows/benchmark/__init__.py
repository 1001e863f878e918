"""Speed and memory, as ratios to Pillow decoding the same JPEGs in the same run."""
