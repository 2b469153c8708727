"""What would happen if: forecasts, and policies compared."""
