"""The values of ``noise=`` other than white noise and a covariance. Private."""
