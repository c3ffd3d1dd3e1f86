"""The former home of `controller_specs`, which tests/support/closed_forms.py still imports."""

from ccgym.evaluation.controller_specs import controller_specs as contenders_from

__all__ = ["contenders_from"]
