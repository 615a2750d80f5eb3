"""What pdcd tells its operator: status, metrics, and its settings in words."""
