"""The passes over the tiles: census, GLM steps, totals, and influence."""
