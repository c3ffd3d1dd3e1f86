"""The former home of `acts_on_batches`, which ccgym.testing still imports."""

from ccgym.evaluation.running.controller_checks import acts_on_batches

__all__ = ["acts_on_batches"]
