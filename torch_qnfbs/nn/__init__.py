"""The solver as a layer of a network, and adapters to other libraries."""
