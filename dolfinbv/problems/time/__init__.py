"""The parts of a problem in time: its data, its marches, its misfits and its model."""
