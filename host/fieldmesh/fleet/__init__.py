"""Serial work on boards: scan, flash, deploy, survey, collect."""
