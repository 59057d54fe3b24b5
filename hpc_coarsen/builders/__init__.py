"""Building programs: of a step, of a linear solve, of a quantity and of each measurement. Nothing here runs one."""
