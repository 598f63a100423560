"""What a table's columns mean: their units, running totals and roles, and whether they are credible."""
