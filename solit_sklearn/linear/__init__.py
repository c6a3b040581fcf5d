"""The linear fit: the spectrum, sigma, the rule, and the check for model error. Private."""
