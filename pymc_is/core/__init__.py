"""What every term shares: the protocol, the Op base, input checks and dates."""
