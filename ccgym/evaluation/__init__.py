"""Closed-loop runs. The modules here say what is to be run.

Each folder takes only from them and from those before it: statistics, store, results, running, studies.
"""
