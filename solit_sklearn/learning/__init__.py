"""Penalties that are learned from the data: "auto", a list, and "adaptive". Private."""
