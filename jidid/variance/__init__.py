"""The state's covariance by cluster, and its correction when the clusters are few."""
