"""Test the hypotheses of a plan or a study together."""
