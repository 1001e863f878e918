"""The model behind the `semantic` preset. Nothing else in the package imports PyTorch."""
