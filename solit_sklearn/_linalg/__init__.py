"""Linear algebra: from a problem to its spectrum, and from alpha to coefficients. Private."""
