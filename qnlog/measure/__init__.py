"""From events to counts and areas for each device and slice of time."""
