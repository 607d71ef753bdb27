"""What drives what: the effect of each type on each other, and what may be said of it. The entry is `influence`."""
