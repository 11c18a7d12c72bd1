"""Files in and out: gridded fields, tables, and each format of observations."""
