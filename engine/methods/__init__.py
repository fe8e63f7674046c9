"""One module for each method, named as the plan names it, with a function ``prepare``."""
