"""The solver that needs only products with the operator."""
