"""The grid and its transforms. Only this layer knows how a field is spread over ranks."""
