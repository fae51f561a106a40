"""Iterative solvers and their stopping rules."""
