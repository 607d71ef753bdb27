# The paper's experiment on MemeTracker's raw monthly files, which are large.
name: memetracker_links
months: ["2008-08"]
top_types: 100
