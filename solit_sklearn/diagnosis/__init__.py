"""Every warning about a finished fit: its test, and its wording. Private."""
