"""What the tasks average, regression and budget share: neighbours that must agree on a few values."""
