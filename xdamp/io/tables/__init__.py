"""Tables of reports: text, columns, numbers and dates."""
