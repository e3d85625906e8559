"""`abmonitor init`: a first config, guessed from a sample of events.

`samples` fetches the events, `profiling` finds their fields, and `draft` writes the config.
"""
