"""A stand-in resolver, to which every name but localhost is unknown. It asks nobody.

Python loads it by itself if this folder is on PYTHONPATH.
"""

import socket

_getaddrinfo = socket.getaddrinfo


def getaddrinfo(host, port, family=0, type=0, proto=0, flags=0):
    if host not in ("localhost", socket.gethostname()):
        flags |= socket.AI_NUMERICHOST
    return _getaddrinfo(host, port, family, type, proto, flags)


if __name__ == "sitecustomize":
    socket.getaddrinfo = getaddrinfo
