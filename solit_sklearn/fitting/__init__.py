"""The whole fit, from the parameters to the result. Private."""
