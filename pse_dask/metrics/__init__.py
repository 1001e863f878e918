"""Per-image scores, and the aggregate that merges them. Arrays in, numbers out."""
