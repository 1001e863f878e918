"""The public functions. Each is also a command, so they import what they call only when called."""
