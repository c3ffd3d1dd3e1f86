"""Compiled algebra that the condensed and the stagewise solver share."""
