"""From a table to events: which column is what, and what it holds."""
