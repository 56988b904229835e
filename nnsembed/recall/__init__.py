"""How approximate methods come to deliver a requested recall: calibration, doubt and audit."""
