"""Drawing from a log density. Nothing here knows of epidemics."""
