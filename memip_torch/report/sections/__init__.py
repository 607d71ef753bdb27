"""The sections of the report, one in each file. Each has a one-line answer, then figures, tables and paragraphs."""
