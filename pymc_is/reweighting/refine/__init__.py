"""Growing a bank where a fit needs it."""
