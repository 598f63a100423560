"""The scenario of microgrids and their distribution operator."""
