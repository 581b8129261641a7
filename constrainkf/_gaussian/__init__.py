"""What constraints do to a Gaussian: conditioning, inflation, truncation and smoothing."""
