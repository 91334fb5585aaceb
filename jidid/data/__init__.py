"""From a user's table to tiles. No other part of the package reads the table."""
