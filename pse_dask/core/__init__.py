"""Probabilistic Saliency Estimation: arrays in, arrays out."""
