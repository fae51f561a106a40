"""Rules that choose the regularisation from a problem's singular values."""
