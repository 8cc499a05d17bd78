"""The ways to average the importance weights, each of which gives the log-likelihood."""
