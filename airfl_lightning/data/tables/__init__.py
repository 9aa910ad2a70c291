"""CSV and TSV tables, also as spreadsheets save them. What is certain is detected, and the rest is refused."""
