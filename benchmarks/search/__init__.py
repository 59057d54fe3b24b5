"""A search for wrong numbers: random problems, solved at default settings and by an independent solver."""
