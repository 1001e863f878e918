"""Any other fsspec file system: Google's and Azure's stores, FTP, the Hugging Face hub."""
