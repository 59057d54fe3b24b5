"""Starting fields: noise, expressions, files, and what a Python caller passes."""
