"""Goes through past readings day by day, to show what a community would have saved."""
