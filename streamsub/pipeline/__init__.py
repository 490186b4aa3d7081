"""The steps of a job, in order. Start at `commands`."""
