"""Which event caused which. The entry is `attribution`."""
