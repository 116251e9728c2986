"""A helper of rule.py. Any change here makes the stored studies other studies."""

SETTINGS = {"alpha": 0.4, "loading": 2.0}
