"""Speed beside peers, at equal accuracy and in the same run. See docs/performance.md."""
