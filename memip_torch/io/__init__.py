"""Readers and named data sets.

`read` is the whole in outline. `sources` hands `files` to the readers of `formats`, which give a `table`; `columns`
makes events of that, and `times` puts them on their clock.
"""
