"""What the data says about its noise, and the weight that suits it."""
