"""Downloads and caches of the named data sets."""
