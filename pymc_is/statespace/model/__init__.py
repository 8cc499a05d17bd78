"""What the user wrote, as arrays: components, families, and their assembly into one system."""
