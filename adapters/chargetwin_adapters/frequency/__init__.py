"""The grid frequency, from the first of several sources that can be believed."""
