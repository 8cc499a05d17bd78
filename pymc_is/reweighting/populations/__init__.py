"""Reading a user's population: its coordinates, its support, and any Gaussian form."""
