"""The methods of the field task."""
