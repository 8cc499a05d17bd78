"""Saved fits, in the format that docs/fit-format.md describes."""
