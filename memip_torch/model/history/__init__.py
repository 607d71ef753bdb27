"""The events before each moment: chunks that stand alone, the scan over them, and the stretches between events."""
