"""Following a vehicle through a network, by a Gaussian sum in its distance and speed along it."""
