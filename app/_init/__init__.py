"""`peerwatt init`: a scenario folder to edit, which needs nothing outside itself."""
