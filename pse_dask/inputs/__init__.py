"""From what users have (folders, manifests, archives, image files) to rows, bytes and pixels."""
