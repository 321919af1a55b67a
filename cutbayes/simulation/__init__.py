"""Operating characteristics: how the methods behave over many trials like a planned or real one."""
