"""Files and data frames as tables. Nothing here knows of patients."""
