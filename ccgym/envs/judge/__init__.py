"""The parts of the judge: what a step costs, and when a limit counts as broken."""
