"""Reading measured flow curves from the files that rheometers and spreadsheets write."""
