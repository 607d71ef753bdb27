"""Rival explanations: what makes events occur together without one causing another."""
