"""The checks that a run makes on its own fields. They only read, so they never change the trajectory."""
