"""Solvers that factorise or project the kernel once, and so serve every alpha."""
