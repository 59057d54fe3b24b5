"""How stiff an equation is, and the lengths and times on which its fields change."""
