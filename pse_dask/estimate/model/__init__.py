"""The model behind `semantic` and `fine`. Nothing else in the package imports PyTorch."""
