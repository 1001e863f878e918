"""Real parts for tests and workflows: the command, an S3 server, a faulty proxy."""
