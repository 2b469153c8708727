"""Parameter-estimation studies. Each runs as python -m inference.NAME.run."""
