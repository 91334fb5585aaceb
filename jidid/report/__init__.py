"""Text, tables and plots. They are made from plain, typed values, and compute nothing."""
