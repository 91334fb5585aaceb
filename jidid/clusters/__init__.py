"""Few clusters: the corrected covariance of the state, and the working model behind its df."""
