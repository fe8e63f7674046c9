"""The analysis plan: its models, its loading and its messages."""
