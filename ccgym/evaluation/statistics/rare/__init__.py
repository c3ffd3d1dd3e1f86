"""Small risks, by subset simulation on an episode's noise.

Its functions are generators: they yield the episodes that they want run, and are sent what was read from them.
"""
