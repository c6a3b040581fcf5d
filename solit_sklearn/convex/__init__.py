"""Alpha for the fits that are not linear: "l1", "tv" and bounds. Private."""
