"""From a picture or a file to its restored form: arrange, calibrate, solve, store."""
