"""The chance that a step breaks a row, given all before it. Its mean is the risk, with less variance than a count."""
