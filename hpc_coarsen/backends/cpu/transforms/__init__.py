"""The transforms along one axis, of a block of lines, from where the lines wait to where they are wanted."""
