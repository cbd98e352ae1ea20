"""The site file: its tables, how it is read, and how its mistakes are worded."""
