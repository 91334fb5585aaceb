"""Rows in batches of whole units, and the account of those that are dropped."""
