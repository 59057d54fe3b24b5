"""Taking steps on the ranks: running a program, keeping its states, and choosing the size of each step."""
