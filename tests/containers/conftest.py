from tests.listing.conftest import catalogue, keys, place  # noqa: F401
