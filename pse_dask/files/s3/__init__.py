"""S3: `files` says which requests to make, and `client` makes each attempt."""
