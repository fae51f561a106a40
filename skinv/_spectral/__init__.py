"""Linear numerics that factorise, and the rules that choose alpha."""
