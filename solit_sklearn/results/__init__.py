"""What a fitted estimator can be asked: paths, error bars, intervals and checks. Private."""
