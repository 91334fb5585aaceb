"""Text, tables and plots. They are made from the results' frames, and compute nothing."""
