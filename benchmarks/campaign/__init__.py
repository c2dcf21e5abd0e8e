"""Every task on random networks, under faults of the radio, the nodes and the data: right or marked?

`site.py` says what a task supplies, and `trial.py` runs and counts. See docs/testing.md.
"""
