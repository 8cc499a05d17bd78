"""Reading a user's population: its coordinates, its support, and its Gaussian form if it has one."""
