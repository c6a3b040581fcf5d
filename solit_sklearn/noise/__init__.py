"""How large the errors in the data are, and whether they fit the model. Private."""
