"""A case on a communicator, in the user's units. `Simulation` and `State` are the faces of `Solver` and `InterpolatedState`."""
