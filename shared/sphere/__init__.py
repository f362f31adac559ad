"""Harmonic coefficients, transforms and the weighted operator YᵀWY."""
