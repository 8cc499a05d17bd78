"""What every term shares: the protocol, the Op base, vector maths and input checks."""
