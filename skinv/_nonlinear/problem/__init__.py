"""A nonlinear problem: data, model, loss and prior as one objective."""
