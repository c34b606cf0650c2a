"""Train the network that finds kernels, and fit the judge of its candidates, on simulated photographs."""
