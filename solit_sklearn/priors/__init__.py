"""Gaussian priors on f: how well each explains the data, and what it leaves open. Private."""
