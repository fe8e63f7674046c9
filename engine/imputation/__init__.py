"""Imputation strategies and the conditional normal distributions they imply."""
