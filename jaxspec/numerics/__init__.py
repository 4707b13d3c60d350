"""Levinson's recursions, Fourier transforms, linear algebra, polynomials and quadrature."""
