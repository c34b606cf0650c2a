"""Point spread functions: shapes, optical models, and kernels found from pictures."""
