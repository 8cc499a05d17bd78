"""Plain-array kernels that reweight a bank's rows."""
