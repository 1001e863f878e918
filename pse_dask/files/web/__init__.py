"""Web addresses: `files` makes the requests, `hosts` paces them, and `bodies` reads answers."""
