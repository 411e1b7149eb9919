"""`keyserver serve`: one replica's sessions, its tickets and its copy of the database."""
