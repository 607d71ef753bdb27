# The San Jacinto fault zone, 2008 to 2017. docs/data.md has the protocol.
name: earthquakes
magnitudes: true # as marks
