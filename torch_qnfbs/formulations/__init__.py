"""A restoration problem in its own units, and the ways of writing it for splitting."""
