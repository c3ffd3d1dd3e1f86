"""The base policy that every solver starts from, and the rows as functions of a move away from it."""
