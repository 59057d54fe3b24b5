"""The graph that every equation becomes, and its division into stages on the modes and on the grid."""
