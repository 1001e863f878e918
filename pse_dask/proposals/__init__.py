"""Ranked object proposals from saliency maps."""
