"""Linear numerics that iterate, and the rules that stop them."""
