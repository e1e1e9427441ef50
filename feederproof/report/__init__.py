"""A result for people: its summary in words, its figures, and `report.html`."""
