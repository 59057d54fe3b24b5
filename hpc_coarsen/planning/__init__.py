"""What follows from a case before its first step: the equation, the defaults, and estimates of steps and memory."""
