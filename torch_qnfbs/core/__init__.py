"""What every other folder builds on. None of it knows an operator, a prior or a file."""
