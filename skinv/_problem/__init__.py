"""What is asked: data, noise, forward model, parameters, loss and prior."""
