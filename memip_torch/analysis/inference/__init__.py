"""How sure a fit is: intervals, bands and tests of each edge. `uncertainty.py` is the entry; the rest serve it."""
