"""Studies, uncertainty sets, plans and results: plain data."""
