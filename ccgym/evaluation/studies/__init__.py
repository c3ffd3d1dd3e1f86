"""What users ask for: a comparison, a sweep or a calibration."""
