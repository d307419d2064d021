"""Controls that jump along a line: layers in space, and schedules in time."""
