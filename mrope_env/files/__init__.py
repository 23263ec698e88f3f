"""Reading users' tables, scenarios and maps, and writing flight logs and other results."""
