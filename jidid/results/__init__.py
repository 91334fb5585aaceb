"""What `estimate` returns, and how it is saved."""
