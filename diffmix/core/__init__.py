"""What every layer shares: errors, labels, parameters, paths and expressions."""
