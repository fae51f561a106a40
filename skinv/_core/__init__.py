"""What both halves stand on: data, losses, the user's model, and scikit-learn's conventions."""
