"""From cells to times: numbers, dates, clocks, zones, units and windows."""
