"""The exchange of half-transformed arrays among the ranks, through shared memory or by messages."""
