"""One module for each format. Each gives a `Table`, or `Events` where the format has no columns."""
