"""A case on a communicator, in the user's units. `Simulation` and `State` are its public classes."""
