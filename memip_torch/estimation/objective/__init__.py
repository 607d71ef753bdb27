"""The concave objective of one candidate: its statistics, its three integrals, and its curvature."""
