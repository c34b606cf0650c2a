"""A picture's kernel: given, or found from the picture, its beads or stars, or its optics."""
