"""Running expensive functions on threads, processes or a cluster."""
