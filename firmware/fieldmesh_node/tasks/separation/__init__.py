"""The methods of the separation task."""
