"""Reads any user's table, array or recording, however it was saved. Nothing here knows of projects."""
