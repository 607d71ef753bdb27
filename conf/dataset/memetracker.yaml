# MemeTracker cascades. docs/data.md has the protocol.
name: memetracker
top_types: 100
hours: 168.0
