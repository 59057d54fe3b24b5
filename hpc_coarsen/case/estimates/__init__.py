"""What can be estimated from a case before it runs: its start, its step, and its memory and disk."""
